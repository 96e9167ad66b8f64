"""What stands round a table, its limits, and the advice that comes with a refusal."""

import re
import shlex
import tracemalloc
from datetime import date

import openpyxl
import pytest
import yaml

from hamgan import InputError
from hamgan.sources.sheets import limits
from hamgan.sources.sheets.reading import read_sheet
from tests.example_tables import read

HEADER = ["day", "kind", "mass"]
ROWS = [[date(2024, 1, k + 1), "ab"[k % 2], k + 0.5] for k in range(24)]
CLEAN = {name: [str(row[k]) for row in ROWS] for k, name in enumerate(HEADER)}


def saved(folder, rows, name="t.xlsx", **cells):
    if name.endswith(".csv"):
        (folder / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return folder / name
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(folder / name)
    return folder / name


def cells_of(path):
    return {c.name: [c.spellings[code] for code in c.codes] for c in read_sheet(path).columns}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize(
    ("rows", "notice"),
    [
        ([HEADER, ["", "Response", "Response"], *ROWS], "second header"),
        ([HEADER, ["", "-", "kg"], *ROWS], "second header"),
        (
            [HEADER, ["When?", "Which?", "How heavy?"], ["{Id:Q1}", "{Id:Q2}", "{Id:Q3}"], *ROWS],
            "line 3",
        ),
        ([HEADER, *ROWS[:9], HEADER, *ROWS[9:]], "comes again on line 11"),
        ([["Weights", "", "2024-03-01"], ["By", "the lab"], HEADER, *ROWS], "above line 3"),
        ([HEADER, *ROWS, ["Source: our survey"]], "from line 26"),
        ([HEADER, *ROWS, ["Total", "", 288], [], ["Checked", "2024-03-01"]], "from line 28"),
        ([HEADER, *ROWS, ["Total", "", 288], ["Average", "", 12]], "line 26"),
    ],
)
def test_what_is_not_data_is_skipped_with_a_notice(tmp_path, caplog, name, rows, notice):
    assert cells_of(saved(tmp_path, rows, name)) == CLEAN
    assert notice in caplog.text


def test_notes_beside_a_table_are_skipped(tmp_path, caplog):
    assert cells_of(saved(tmp_path, [HEADER, *ROWS], F1="Key", F2="a: ash", G30=7)) == CLEAN
    assert "beside the table" in caplog.text


def test_a_cover_sheet_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(path := saved(tmp_path, [HEADER, *ROWS]))
    book.create_sheet("Read me", 0).append(["Exported today"])
    book.save(path)
    assert cells_of(path) == CLEAN


def test_rows_that_are_only_unusual_stay(tmp_path):
    rows = [HEADER, [date(2023, 1, 1), "rare", ""], *ROWS, [date(2025, 1, 1), "", ""]]
    assert len(cells_of(saved(tmp_path, rows))["day"]) == 26


def test_a_question_over_several_columns_is_joined_to_its_parts(tmp_path):
    rows = [["id", "Do you own", ""], ["", "a bike", "a car"]]
    rows += [[k, ["yes", "no"][k % 2], "no"] for k in range(24)]
    assert list(cells_of(saved(tmp_path, rows))) == ["id", "Do you own a bike", "Do you own a car"]


@pytest.mark.parametrize("place", ["XFD60", "XFD9000"])
def test_a_far_blank_cell_costs_nothing(tmp_path, place):
    path = saved(tmp_path, [HEADER, *ROWS], **{place: " "})
    tracemalloc.start()
    try:
        assert cells_of(path) == CLEAN and tracemalloc.get_traced_memory()[1] < 6e6
    finally:
        tracemalloc.stop()


def test_quotes_neither_lift_the_limit_on_cells_nor_count_as_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 100)
    with pytest.raises(InputError, match="more than 100 cells"):
        read_sheet(saved(tmp_path, [['"a"', "b", "c"], *[[1, 2, 3]] * 40], "t.csv"))
    rows = [["a", "b"], *[[1, '"x, y, z,\nand so on"']] * 40]
    assert len(cells_of(saved(tmp_path, rows, "t.csv"))["b"]) == 40


@pytest.mark.parametrize(
    "name", ["Weight, kg", "Q1: weight", "Weight [kg]", "Ann's $HOME", 'in "cm"', "on", "a #1"]
)
def test_advice_works_when_pasted_and_keeps_earlier_types(tmp_path, name):
    rows = [[name, "n", "k"], ["about 7", 1, 1], *([k + 0.5, k % 3, k] for k in range(24))]
    content = saved(tmp_path, rows).read_bytes()
    with pytest.raises(InputError) as refusal:
        read(tmp_path, content, "t.xlsx", types={"n": "code"})
    _, argument = shlex.split(re.search("--data.types .*", str(refusal.value))[0])
    columns = read(tmp_path, content, "t.xlsx", types=yaml.safe_load(argument)).schema.columns
    assert [column.kind for column in columns[:2]] == ["category", "code"]


def test_an_empty_workbook_is_called_empty(tmp_path):
    for content in b"", saved(tmp_path, []).read_bytes():
        with pytest.raises(InputError, match="is empty") as refusal:
            read(tmp_path, content, "t.xlsx")
        assert "password" not in str(refusal.value)


@pytest.mark.parametrize(
    ("word", "encoding"), [("Pääåsa", "cp1252"), ("Москва", "cp1251"), ("東京都", "cp932")]
)
def test_the_right_code_page_is_among_those_advised(tmp_path, word, encoding):
    with pytest.raises(InputError, match=rf"--data.encoding {encoding} \('{word.lstrip('P')}'\)"):
        read(tmp_path, f"a,b\n{word},1\nx,2\n".encode(encoding))
