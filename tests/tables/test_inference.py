import csv
import io

import numpy as np
import pytest

from hamgan import InputError
from tests.example_tables import read, texts


def one_column(folder, cells, name="x", **options):
    text = io.StringIO()
    rows = ((k % 3 + 0.5, cell) for k, cell in enumerate(cells))
    csv.writer(text).writerows([("other", name), *rows])
    return read(folder, text.getvalue(), **options)


@pytest.mark.parametrize(
    ("cells", "kind", "first"),
    [
        (["1.50", "-2.25", "", "10.00"], "number", 1.5),
        (["7.0", "2.15", "NA", "3.5"], "number", 7),
        (["33", "27.9", "?", "0.001"], "number", 33),
        (["0.1234567890123456", "1e-300", "123456.78901234567"], "number", 0.1234567890123456),
        (["$1,200.50", "-$3.00", "$15.25"], "number", 1200.5),
        (["$1,200", "$ -", "$950"], "whole", 1200),
        (["12%", "7%", "100%"], "whole", 12),
        (["3", "-4", "", "1000"], "whole", 3),
        (["3.0", "4.0", "9.0"], "whole", 3),
        (["b", "none", "", "NA", "b"], "category", 1),
        (["1", "2", "3", "4+", "1", "4+"], "category", 0),
        (["TRUE", "FALSE", "", "TRUE"], "boolean", 1),
        (["yes", "none", "yes"], "boolean", 1),
        (["02134", "01", "1", "01"], "code", 1),
        (["1970-01-03", "2024-02-29", ""], "date", 2 * 86400),
        (["02.01.1970", "01.02.2024"], "date", 86400),
        (["1/2/1970", "12/25/2024"], "date", 86400),
        (["02/01/1970", "25/12/2024"], "date", 86400),
        (["2 Jan 1970", "13 Mar 2021"], "date", 86400),
        (["19700102", "20241231"], "date", 86400),
        (["1970-02", "2021-11"], "date", 31 * 86400),
        (["1970-01-01T00:01:00Z", "2024-05-06T07:08:09Z"], "date", 60),
        (["1970-01-01 00:00:01.250", "2024-05-06 07:08:09.001"], "date", 1.25),
        (["1/1/1970 1:05 AM", "12/25/2024 11:30 PM"], "date", 3900),
        (["09:30", "17:05", ""], "time", -2208988800 + 34200),
    ],
)
def test_a_column_gets_its_type_and_is_spelt_as_it_was(tmp_path, cells, kind, first):
    table = one_column(tmp_path, cells)
    assert (table.schema.columns[1].kind, table.values[0, 1]) == (kind, first)
    assert texts(table)["x"] == cells


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("customer_id", [str(1000 + 7 * k) for k in range(40)], "identifier"),
        ("PassengerId", [str(k // 2) for k in range(80)], "identifier"),
        ("ref", [f"C{k:05}" for k in range(40)], "identifier"),
        ("ref", [f"ref_{k}" for k in range(40)], "identifier"),
        ("card", [str(4 * 10**18 + 13 * k) for k in range(40)], "identifier"),
        ("contact", [f"person{k % 3}@example.com" for k in range(40)], "identifier"),
        ("name", [f"Anna Nr. {k}" for k in range(8)], "text"),
        ("remark", ["ok"] * 60 + [f"call {k} again" for k in range(30)] + [""], "text"),
    ],
)
def test_identifiers_and_free_text_are_neither_copied_nor_kept(tmp_path, name, cells, kind):
    table = one_column(tmp_path, cells, name)
    made = [cell for cell in texts(table)[name] if cell]
    assert table.schema.columns[1].kind == kind
    assert len(set(made)) == len(made) == sum(map(bool, cells))
    assert not set(made) & set(cells)
    assert not any(f'"{cell}"' in table.schema.stored["json"] for cell in cells if cell)


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("year", [str(1950 + k) for k in range(40)], "whole"),
        ("timestamp", [str(1_700_000_000 + 977 * k) for k in range(40)], "whole"),
        ("paid", [str(k * k) for k in range(40)], "whole"),
        ("store_id", [str(k % 5) for k in range(40)], "code"),
    ],
)
def test_what_only_looks_like_an_identifier_is_learnt(tmp_path, name, cells, kind):
    assert one_column(tmp_path, cells, name).schema.columns[1].kind == kind


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "7 kg", "3"], "line 4, column 'x': '7 kg' is text, among numbers"),
        (["1.5", "inf", "3"], "line 3.*not a finite"),
        (["1.5", "2,5"], "line 3.*decimal mark"),
        (["$1.5", "€2.5"], "among numbers in"),
        (["01/02/2024", "03/04/2024"], "line 2.*could be %d/%m/%Y or %m/%d/%Y.*--data.types"),
        ([f"2024-01-1{k}" for k in range(9)] + ["2024-02-30"], "line 11.*no date"),
    ],
)
def test_a_slip_or_a_doubt_is_named(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        one_column(tmp_path, cells)


def test_types_overrule(tmp_path):
    content = "a,b,c,d\n1,01/02/2024,007,x\n2,03/04/2024,010,y\n"
    types = {"a": "category", "b": "%m/%d/%Y", "c": "whole", "d": "skip"}
    table = read(tmp_path, content, types=types)
    assert [column.kind for column in table.schema.columns] == ["category", "date", "whole"]
    assert table.values[0].tolist() == [0, np.datetime64("2024-01-02", "s").astype(int), 7]
    for wrong, message in [
        ({"e": "text"}, "no column 'e'"),
        ({"a": "int"}, "cannot be 'int'"),
        ({"b": "%Q"}, "cannot be '%Q'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, content, types=wrong)


def test_dates_keep_to_their_days_and_numbers_to_their_steps(tmp_path):
    months = np.arange("2001-02", "2006-01", dtype="datetime64[M]").astype("datetime64[D]") - 1
    days = np.busday_offset("2024-01-01", np.arange(len(months)))
    rows = (f"{a},{b},{25 * k * k}" for k, (a, b) in enumerate(zip(months, days, strict=True)))
    month, day, mass = read(tmp_path, "\n".join(["a,b,c", *rows])).schema.columns
    assert month.texts(month.snap(np.array([month.value_of("2004-02-20")]))) == ["2004-02-29"]
    friday, saturday = map(day.value_of, ["2024-01-05", "2024-01-06"])
    assert day.allows(np.array([friday, saturday])).tolist() == [True, False]
    assert mass.snap(np.array([111.0, 113.0])).tolist() == [100, 125]
