import csv
import gzip
from datetime import datetime, time, timedelta
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet

from hamgan import InputError, TableDataModule
from hamgan.tables.files import check_table_file, write_table
from tests.example_tables import orders, read

FORMULAS = ["=1+1", "@SUM(A1)", "-2+3", "a;=cmd", "#N/A", "007", "-", "+1 (202) 555-0101"]


def written(table, path):
    write_table(path, table.schema, table.values)
    return path


def test_text_is_written_as_the_file_had_it(tmp_path):
    content = "Tag;Größe;Preis;ok\r\n13.01.2024;1.234,5;9,90 €;TRUE\r\n14.02.2024;NA;12,00 €;\r\n"
    table = read(tmp_path, content)
    assert written(table, tmp_path / "s.csv").read_bytes() == content.encode("utf-8-sig")
    packed = written(table, tmp_path / "s.tsv.gz").read_bytes()
    assert gzip.decompress(packed) == content.replace(";", "\t").encode("utf-8-sig")


def test_numbers_alone_are_written_with_commas_and_points(tmp_path):
    table = read(tmp_path, "a;b\n1.234,50;7\n2,25;8\n")
    assert written(table, tmp_path / "s.csv").read_text() == "a,b\n1234.50,7\n2.25,8\n"


def test_workbooks_and_parquet_keep_the_types(tmp_path):
    frame = orders(30).drop(columns=["order_id", "note"])
    table = TableDataModule(frame).table
    pd.testing.assert_frame_equal(pd.read_parquet(written(table, tmp_path / "s.parquet")), frame)
    _, *rows = openpyxl.load_workbook(written(table, tmp_path / "s.xlsx")).active.values
    assert rows == [*map(tuple, frame.astype(object).where(frame.notna(), None).to_numpy())]


def test_a_users_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=name": FORMULAS * 2, "n": [-1.5, 2] * 8})
    table = TableDataModule(frame, types={"=name": "category"}).table
    cells = next(openpyxl.load_workbook(written(table, tmp_path / "s.xlsx")).active.columns)
    assert [(c.value, c.data_type) for c in cells[:9]] == [(t, "s") for t in ["=name", *FORMULAS]]
    text = written(table, tmp_path / "s.csv").read_text()
    names, numbers = zip(*csv.reader(text.splitlines()), strict=True)
    assert names[:9] == ("'=name", "'=1+1", "'@SUM(A1)", "'-2+3", *FORMULAS[3:])
    assert numbers[1] == "-1.5" and '"a;=cmd"' in text


def test_what_a_workbook_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="1,048,575 rows"):
        check_table_file(tmp_path / "s.xlsx", 2**20)
    with pytest.raises(InputError, match="control character"):
        written(read(tmp_path, "a\nx\x07\ny\n"), tmp_path / "s.xlsx")
    assert not (tmp_path / "s.xlsx").exists()


def many_types(rows=12):
    times = pd.date_range("2024-01-05 10:00", periods=rows, freq="500h", tz="Europe/Berlin")
    prices = [Decimal(k * 137) / 100 + Decimal("0.00") for k in range(rows)]
    return pd.DataFrame(
        {
            "children": pd.array([None, *range(rows - 1)], "Int32"),
            "price": prices,
            "size": pd.Categorical(["M", "S"] * (rows // 2), ["S", "M", "L"], ordered=True),
            "wait": pd.to_timedelta(range(-5000, 40_000 * rows - 5000, 40_000), "s"),
            "local": times,
            "day": times.date,
            "clock": times.time,
            "blob": [b"a", b"\xff"] * (rows // 2),
            "small": pd.array([None, *range(rows - 1)], "int16[pyarrow]"),
            "exact": pd.array(prices, pd.ArrowDtype(pyarrow.decimal128(6, 2))),
            "quarter": times.tz_localize(None).to_period("Q"),
            "band": pd.cut(range(rows), [-1, 5, 99]),
        }
    )


def test_a_dataframe_comes_back_as_it_came():
    table = TableDataModule(frame := many_types()).table
    restored = type(table.schema).restored(table.schema.stored)
    pd.testing.assert_frame_equal(restored.frame(table.values), frame)


def test_parquet_that_pandas_did_not_write_comes_back_as_it_came(tmp_path):
    source = pyarrow.Table.from_pandas(many_types().iloc[:, :-2]).replace_schema_metadata()
    parquet.write_table(source, tmp_path / "t.parquet")
    made = written(TableDataModule(tmp_path / "t.parquet").table, tmp_path / "s.parquet")
    assert parquet.read_table(made).equals(parquet.read_table(tmp_path / "t.parquet"))


def test_a_zoned_frame_is_written_with_its_offsets(tmp_path):
    frame = many_types()[["local", "size"]]
    made = written(TableDataModule(frame).table, tmp_path / "s.csv")
    assert made.read_text().splitlines() == frame.to_csv(index=False).splitlines()


def test_a_type_that_cannot_be_kept_is_said(caplog):
    TableDataModule(pd.DataFrame({"mixed": [1, "a"] * 3}))
    assert "mixed has the type object of int and str" in caplog.text


def test_a_workbook_comes_back_with_its_formats(tmp_path):
    book, formats = openpyxl.Workbook(), ["0.0%", "00000", "d mmm yyyy", "[h]:mm", "h:mm", "@"]
    book.active.append(["share", "zip", "day", "took", "at", "code"])
    for k in range(1, 13):
        row = [k / 8, 2130 + k % 3, datetime(2024, k, 9), timedelta(hours=5 * k), time(k, 5), "007"]
        book.active.append(row)
        for cell, number_format in zip(book.active[k + 1], formats, strict=True):
            cell.number_format = number_format
    book.save(tmp_path / "t.xlsx")
    made = written(TableDataModule(tmp_path / "t.xlsx").table, tmp_path / "s.xlsx")
    made = openpyxl.load_workbook(made).active
    assert list(made.values) == list(book.active.values)
    assert [cell.number_format for cell in made[2]] == formats
