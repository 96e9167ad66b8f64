import csv
import gzip

import openpyxl
import pandas as pd
import pytest

from hamgan import InputError, TableDataModule
from hamgan.tables.files import check_table_file, write_table
from tests.example_tables import orders, read

FORMULAS = ["=1+1", "@SUM(A1)", "-2+3", "a;=cmd", "#N/A", "007", "-"]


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
    table = TableDataModule(pd.DataFrame({"=name": FORMULAS * 2, "n": [-1.5, 2] * 7})).table
    cells = next(openpyxl.load_workbook(written(table, tmp_path / "s.xlsx")).active.columns)
    assert [(c.value, c.data_type) for c in cells[:8]] == [(t, "s") for t in ["=name", *FORMULAS]]
    text = written(table, tmp_path / "s.csv").read_text()
    names, numbers = zip(*csv.reader(text.splitlines()), strict=True)
    assert names[:8] == ("'=name", "'=1+1", "'@SUM(A1)", "'-2+3", *FORMULAS[3:])
    assert numbers[1] == "-1.5" and '"a;=cmd"' in text


def test_what_a_workbook_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="1,048,575 rows"):
        check_table_file(tmp_path / "s.xlsx", 2**20)
    with pytest.raises(InputError, match="control character"):
        written(read(tmp_path, "a\nx\x07\ny\n"), tmp_path / "s.xlsx")
    assert not (tmp_path / "s.xlsx").exists()
