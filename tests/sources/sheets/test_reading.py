import gzip

import numpy as np
import pandas as pd
import pytest
import torch

from hamgan import GANDataModule, InputError, TableDataModule
from hamgan.sources.sheets import csv_text, limits
from tests.example_tables import orders, read, texts

SAVERS = {
    "t.csv": lambda frame, path: frame.to_csv(path, index=False),
    "t.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "t.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_kind_of_file_reads_as_the_dataframe_does(tmp_path, name):
    frame = orders(60)
    SAVERS[name](frame, tmp_path / name)
    found, wanted = (TableDataModule(source).table for source in (tmp_path / name, frame))
    assert [c.kind for c in found.schema.columns] == [c.kind for c in wanted.schema.columns]
    np.testing.assert_array_equal(found.values, wanted.values)
    np.testing.assert_array_equal(found.values[:, 6], frame.net)

    numbers = frame[["net", "tip"]]
    SAVERS[name](numbers, tmp_path / name)
    for data in map(GANDataModule, (tmp_path / name, numbers)):
        rows = data.spec.to_data_units(data.samples.take(torch.arange(60))[0])
        assert data.spec.columns == ("net", "tip")
        np.testing.assert_allclose(rows, numbers, atol=1e-12)


def test_a_dataframe_comes_back_with_its_own_types():
    times = pd.to_datetime(["2024-01-05 10:00", None, "2024-07-01 23:59"])
    frame = pd.DataFrame(
        {
            "small": np.array([1, 2, 3], np.int8),
            "single": np.array([0.1, np.nan, 2.7], np.float32),
            "maybe": pd.array([True, None, False], "boolean"),
            "kind": pd.Categorical(["a", "b", None]),
            "grade": pd.Categorical([3, 1, 3]),
            "day": [20240131, 20240201, 20231231],
            "local": times.tz_localize("Europe/Berlin"),
            "spelt": ["1.50", "?", "2.00"],
        }
    )
    table = TableDataModule(frame).table
    pd.testing.assert_frame_equal(table.schema.frame(table.values), frame)


@pytest.mark.parametrize(
    "content",
    [
        "colour,size\nred,small\ndark blue,large\n",
        "colour;size\r\n\r\nred;small\r\n\r\ndark blue;large\r\n",
        "Our shirts\n\ncolour\tsize\nred\tsmall\ndark blue\tlarge\n",
        ",colour,size\n0,red,small\n1,dark blue,large\n",
    ],
)
def test_a_table_of_words_has_its_header_found(tmp_path, content):
    wanted = {"colour": ["red", "dark blue"], "size": ["small", "large"]}
    assert texts(read(tmp_path, content)) == wanted


def test_delimiters_inside_text_do_not_mislead(tmp_path):
    assert texts(read(tmp_path, "tags,n\n11|22|33,1\n44|55,2\n"))["tags"] == ["11|22|33", "44|55"]
    assert list(texts(read(tmp_path, "city\nNew York\nSan José\nNew York\n"))) == ["city"]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("t.csv", "", {}, "is empty"),
        ("t.csv", "a,b\n", {}, "no rows below"),
        ("t.csv", "a,b\n1.5,2\n", {}, "too few rows"),
        ("t.csv", "a,b\n1.5,x\n1.5,x\n", {}, "nothing to learn"),
        ("t.csv", "a,b\n1.5,2.5\n2.5,3.5\nSource: our survey\n", {}, "line 4 has 1 cell"),
        ("t.csv", "red,small\nblue,large\nred,large\n", {}, "--data.header"),
        ("t.csv", "a,b\n1,x\n2,\n", {"label_column": "b", "conditional": True}, "line 3.*no label"),
        ("t.csv", "a,b\n1,2\n3,4\n", {"sheet": "one"}, "--data.sheet does not apply"),
        ("t.csv.gz", gzip.compress(b"a,b\n1,2\n" * 9, mtime=0)[:-6], {}, "cut short"),
        ("t.xlsx", "a,b\n1,2\n", {}, "cannot be read as a workbook"),
        ("t.parquet", "a,b\n1,2\n", {}, "cannot be read as Parquet"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name, **options)


def test_doubts_that_do_not_stop_the_run_are_reported(tmp_path, caplog):
    read(tmp_path, "\ta\tb\n0\t1.234\t5\n1\t12.500\t7\n2\t980\t9\n")
    for notice in "row numbers", "--data.decimal", "too few rows":
        assert notice in caplog.text


def test_a_row_of_totals_is_skipped(tmp_path, caplog):
    assert texts(read(tmp_path, "a,n\nx,1\ny,2\nTotal,3\n"))["n"] == ["1", "2"]
    assert "line 4" in caplog.text
    assert len(read(tmp_path, "a,n\nTotal,1\ny,2\nTotal,3\n").values) == 3


def test_a_sheet_is_chosen_by_name(tmp_path, caplog):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in "one", "two":
            pd.DataFrame({name: [1.5, 2]}).to_excel(book, sheet_name=name, index=False, startrow=2)
    assert TableDataModule(tmp_path / "t.xlsx", sheet="two").table.schema.names == ["two"]
    assert TableDataModule(tmp_path / "t.xlsx").table.schema.names == ["one"]
    assert "--data.sheet" in caplog.text
    with pytest.raises(InputError, match="no sheet 'three'"):
        TableDataModule(tmp_path / "t.xlsx", sheet="three")


@pytest.mark.parametrize(
    ("limit", "word"),
    [("ROWS", "rows"), ("CELLS", "cells"), ("COLUMNS", "columns"), ("CATEGORIES", "categories")],
)
def test_limits(tmp_path, monkeypatch, limit, word):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"more than 1 {word}"):
        read(tmp_path, "a,b\n1,x\n2,y\n3,x\n")


def test_a_packed_file_is_not_unpacked_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_text, "FILE_BYTES", 100)
    with pytest.raises(InputError, match="once unpacked"):
        read(tmp_path, gzip.compress(b"1,2\n" * 100, mtime=0), "t.csv.gz")
