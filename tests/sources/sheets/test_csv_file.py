import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hamgan.sources.sheets.reading import read_numbers
from hamgan.support.errors import InputError

CLEAN = "größe,mass\n1.5,-2\n1234.25,40\n"
VALUES = [[1.5, -2], [1234.25, 40]]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def write_and_read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_numbers(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ö", "o\u0308"),
        CLEAN.replace("\n", ",\n"),
        CLEAN + "\x1a",
        "größe;mass\r\n1,5;−2\r\n1.234,25;40\r\n",
        "größe\tmass\n1,5\t-2\n1\u00a0234,25\t40",
        "sep=|\ngröße|mass\n1.5|-2\n1234.25|4e1\n",
        '"größe", "mass"\n"1.5", "-2"\n"1,234.25", "+40"\n',
        "# größe mass\n  1.5   -2\n1234.25 40\n",
        "Survey 2024\n\n" + CLEAN,
        "Survey,\n,\n" + CLEAN,
        "Survey, March\n\n" + CLEAN,
        "Survey\n2024-03-01\n" + CLEAN,
        "\n,größe,mass\n,1.5,-2\n,,\n\n,1234.25,40\n \n",
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    table = read(content)
    assert table.columns == ("größe", "mass")
    assert table.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "columns", "values"),
    [
        ("1.5,-2\n3,4\n", {}, ("column_1", "column_2"), [[1.5, -2], [3, 4]]),
        ("1,2,3\n4,5,6\n", {"columns": "column_2"}, ("column_2",), [[2], [5]]),
        ("1.5\n2\n", {}, ("column_1",), [[1.5], [2]]),
        ("body mass\n1.5\n2\n", {}, ("body mass",), [[1.5], [2]]),
        ("x\n1,5\n2,25\n", {"decimal": ","}, ("x",), [[1.5], [2.25]]),
        ("x\n1,5\n2\n3,5\n4,5\n", {}, ("x",), [[1.5], [2], [3.5], [4.5]]),
        ("1,5\n2,25\n", {"delimiter": ","}, ("column_1", "column_2"), [[1, 5], [2, 25]]),
        ("a;b\n1.234;2\n", {"decimal": ","}, ("a", "b"), [[1234, 2]]),
        ("0,1\n0.5,2.5\n", {"header": True}, ("0", "1"), [[0.5, 2.5]]),
        ("x,\n1.5,\n2,\n", {}, ("x",), [[1.5], [2]]),
        ("#,%\n1,2\n", {}, ("#", "%"), [[1, 2]]),
        ("# made today\n#\n# a,b\n1.5,2\n3,4\n5,6\n", {}, ("a", "b"), [[1.5, 2], [3, 4], [5, 6]]),
        ("Na,K\n1,2\n", {}, ("Na", "K"), [[1, 2]]),
        ("a,day,b\n1,2024-01-02,2\n", {"columns": ["b", "a"]}, ("b", "a"), [[2, 1]]),
        ('a,note\n1,"two\nlines"\n2,x\n', {"columns": ["a"]}, ("a",), [[1], [2]]),
        ("масса\n1\n".encode("cp1251"), {"encoding": "cp1251"}, ("масса",), [[1]]),
    ],
)
def test_layouts_and_options(read, content, options, columns, values):
    table = read(content, **options)
    assert (table.columns, table.values.tolist()) == (columns, values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no numbers"),
        ("a,b\n", {}, "no numbers"),
        ("a,b\n1,2\n\n3,\n", {}, "line 4, column 'b'.*empty"),
        ("1.5,\n3,4.5\n5,6\n", {}, "line 1, column 'column_2'.*empty"),
        ("a,b\nNA,NA\n1,2\n", {}, "line 2, column 'a'.*not a finite"),
        ("x\nNA\n1\n", {}, "line 2, column 'x'.*not a finite"),
        ("a,b\n1,1e999\n", {}, "line 2, column 'b'.*not a finite"),
        ("a,b\n1,cat\n2,dog\n", {}, "line 2, column 'b'.*'cat' is text.*--data.columns"),
        ("a,b\n1,1_0\n", {}, "is text"),
        ("a,b\n1,01.02.2024\n", {}, "line 2, column 'b'.*date"),
        ("a,b\n1,2\n3\n4,5\n6,7\n", {}, "line 3 has 1 cell"),
        ("a,b\n1,2\n3,4,5\n4,5\n6,7\n", {}, "line 3 has 3 cell"),
        ('a,b\n1,"x\n2,y\n3,z\n', {"columns": ["a"]}, "line 2.*quote"),
        ('a,b\n1,"x\n2,y\n', {"columns": ["a"]}, "line 2.*quote"),
        ("a;b\n1,5;2.5\n", {}, "line 2, column 'b'.*decimal mark"),
        ("a;b\n1.234;2\n", {}, "line 2.*'1.234'.*--data.decimal"),
        ('a,b\n"1,234",2\n', {}, "line 2.*'1,234'.*--data.decimal"),
        ("1,5\n2,25\n", {}, "one number or several"),
        ("0,1\n0.5,2.5\n", {}, "--data.header"),
        ("a,2020\n1,2\n", {}, "--data.header"),
        ("a,b\n1,2,3\n4,5,6\n", {}, "line 1 has 2 cells"),
        (",a\n0,1.5\n1,2.5\n", {}, "column_1 has values but no name"),
        ("a,a\n1,2\n", {}, "several columns called 'a'"),
        ("a,b\n1,2\n", {"columns": ["c"]}, "no column 'c'.*'a', 'b'"),
        ("a,b\n1,2\n", {"columns": ["a"], "label_column": "a"}, "twice"),
        ("a,b\n1,\n2,x\n", {"labelled": True, "label_column": "b"}, "line 2.*label is empty"),
        ("масса\n1\n".encode("cp1251"), {}, "line 1.*--data.encoding"),
        ("x\nabout 1.5\n2\n3\n", {}, "line 2.*is text"),
        ("#N/A,1\n2.5,3\n4,5\n", {}, "line 1.*not a finite"),
        ("x,y\n1,5\n2\n3,5\n4,5\n", {}, "line 3 has 1 cell"),
        ("é,b\n1,".encode() + b"\xff", {}, "line 2 is not UTF-8"),
        ("a,b\n1,2\n3,4\0\n", {}, "line 3 holds a NUL"),
        (b"PK\x03\x04", {}, "workbook"),
        (CLEAN, {"encoding": "nonsense"}, "--data.encoding"),
        (CLEAN, {"delimiter": ";;"}, "--data.delimiter"),
        (CLEAN, {"decimal": "dot"}, "--data.decimal"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_skipped_title_and_a_presumed_code_page_are_reported(read, caplog):
    read(("Survey\n" + CLEAN).encode("cp1252"))
    assert "above line 2" in caplog.text
    assert "Windows-1252" in caplog.text


def test_a_gap_in_a_single_column_is_reported(read, caplog):
    assert read("x\n1\n\n2\n").values.tolist() == [[1], [2]]
    assert "line 3" in caplog.text


numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**6), 10**6)
tables = st.integers(1, 4).flatmap(
    lambda width: st.lists(st.lists(numbers, min_size=width, max_size=width), min_size=1)
)
styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.booleans(),
        "header": st.booleans(),
    }
)
NAMES = ("größe", "mass kg", "é", "x2")


def saved(rows, marks, encoding, newline, quoting, title, header):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=newline, quoting=quoting)
    if header:
        writer.writerows([["Survey of 2024"]] * title + [NAMES[: len(rows[0])]])
    writer.writerows([str(value).replace(".", marks[1]) for value in row] for row in rows)
    return text.getvalue().encode(encoding)


@seeded
@given(tables, styles)
def test_a_described_file_is_read_exactly(read, rows, style):
    delimiter, decimal = style["marks"]
    table = read(saved(rows, **style), delimiter=delimiter, decimal=decimal, header=style["header"])
    assert table.values.tolist() == rows


@seeded
@given(tables, styles)
def test_detection_is_right_or_asks_for_an_option(read, rows, style):
    try:
        table = read(saved(rows, **style))
    except InputError as error:
        assert "could be" in str(error)
    else:
        assert table.values.tolist() == rows
        assert not style["header"] or table.columns == NAMES[: len(rows[0])]


@seeded
@given(tables, styles, st.sampled_from(["NaN", "inf", "n/a", "7 kg", "2024-01-02"]), st.data())
def test_a_spoilt_cell_is_never_passed_over(read, rows, style, spoilt, data):
    row = data.draw(st.sampled_from(rows))
    row[data.draw(st.integers(0, len(row) - 1))] = spoilt
    with pytest.raises(InputError):
        read(saved(rows, **style | {"header": True}))


@seeded
@given(st.binary() | st.text('01.,;\t\n\r "#-ae'))
def test_any_content_gives_a_table_or_an_input_error(read, content):
    try:
        table = read(content)
    except InputError:
        return
    assert table.values.shape[1] == len(table.columns)
    assert table.values.size
