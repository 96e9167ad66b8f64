"""A column comes back as it came. Cells are spelt by strftime and by format, as programs do."""

import json
import uuid
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hamgan import InputError
from hamgan.tables.frames import to_frame
from hamgan.tables.stored_columns import restored_column, stored_column
from tests.example_tables import typed

RANDOM = np.random.default_rng(0)
TIMES = pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(0, 10**8, 120), "s")
AMOUNTS = RANDOM.normal(0, 900, 120).round(2).tolist()
SECONDS = RANDOM.integers(1, 300_000, 120).tolist()
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


def written_back(cells, name="x", **types):
    """The column, as a checkpoint gives it back, and its values."""
    (column,), values = typed({name: cells}, **types)
    column = restored_column(json.loads(json.dumps(stored_column(column))))
    assert column.texts(values[:, 0]) == list(cells)
    return column, values[:, 0]


@pytest.mark.parametrize(
    ("spell", "unit"),
    [
        ("{:%Y-%m-%d %H:%M:%S+00}".format, "s"),
        ("{:%Y-%m-%d %H:%M:%S EST}".format, "s"),
        ("{:%a, %d %b %Y}".format, "D"),
        ("{:%Y-%m-%d %I:%M%p}".format, "m"),
        ("{:%Y%m%d%H%M%S}".format, "s"),
        ("{:%Y%m%dT%H%M%SZ}".format, "s"),
        ("{:%d/%b/%Y:%H:%M:%S -0700}".format, "s"),
        ("{:%H:%M %d/%m/%Y}".format, "m"),
        ("{:%b-%y}".format, "M"),
        ("{:%y-%m-%d}".format, "D"),
        (lambda t: t.ctime(), "s"),
        (lambda t: f"{t:%d%b%Y}".upper(), "D"),
        (lambda t: f"{t.year}年{t.month}月{t.day}日", "D"),
        (lambda t: f"{t.day}. {GERMAN.split()[t.month - 1]} {t.year}", "D"),
    ],
)
def test_dates(spell, unit):
    column, values = written_back([spell(each) for each in TIMES])
    wanted = TIMES.to_numpy().astype(f"datetime64[{unit}]").astype("datetime64[s]").astype(float)
    assert column.kind == "date" and values.tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("cells", "given", "wanted"),
    [
        (["March 1st, 2020", "June 22nd, 2021", "May 13th, 2020"], "2020-04-03", "April 3rd, 2020"),
        (["2020Q1", "2021Q3", "2020Q4"], "2020-04-01", "2020Q2"),
        (["2020-W01", "2020-W53", "2021-W07"], "2020-02-03", "2020-W06"),
        (["12:27PM", "9:05AM", "11:59PM"], "15:04", "3:04PM"),
        (["12:27 p.m.", "9:05 a.m."], "15:04", "3:04 p.m."),
        (["12:27:02+00", "09:05:00+00"], "10:00:01", "10:00:01+00"),
        (["0001-01-01", "2024-05-06", "9999-12-31"], "0099-02-03", "0099-02-03"),
        (["2024-01-01", "2024-01-02 10:30:00"], "2024-01-01T11:00", "2024-01-01 11:00:00"),
        (["10:00:00.5", "10:00:01", "10:00:02.125"], "10:00:01.250", "10:00:01.25"),
        (["$900", "$1.5K", "$56.7M", "$2.0B", "$3.1M"], 12_340_000, "$12.3M"),
        (["(360.75)", "1,200.50", "3.00"], -5, "(5.00)"),
        (["₹12,34,567", "₹1,000", "₹45,000"], 250_000, "₹2,50,000"),
        (["0.5 kg", "250 g", "1.2 kg", "40 g"], "0.7 kg", "0.7 kg"),
    ],
)
def test_a_new_value_is_spelt_like_the_real_ones(cells, given, wanted):
    column, _ = written_back(cells, x="number" if "kg" in wanted or "$" in wanted else "")
    assert column.texts(np.array([column.value_of(given)])) == [wanted]


def test_offsets_follow_the_seasons(caplog):
    column, _ = written_back(TIMES.tz_localize("UTC").tz_convert("Europe/Berlin").map(str))
    days = np.array([column.value_of(day) for day in ("2021-01-15", "2021-07-15")])
    assert [text[-6:] for text in column.texts(days)] == ["+01:00", "+02:00"]
    assert not caplog.text


def test_offsets_that_are_mixed_become_utc_with_a_notice(caplog):
    cells = [f"{t:%Y-%m-%dT%H:%M:%S}{RANDOM.choice(['+09:00', '-05:00'])}" for t in TIMES]
    _, values = typed({"x": cells})
    assert values[:, 0].tolist() == [pd.Timestamp(cell).timestamp() for cell in cells]
    assert "UTC" in caplog.text


@pytest.mark.parametrize(
    ("name", "first", "asked"),
    [("born", 1940, ""), ("day", 1955, ""), ("born", 1920, ""), ("x", 1840, " from 1830")],
)
def test_years_of_two_digits_get_their_century(caplog, name, first, asked):
    days = pd.date_range(str(first), periods=120, freq="171D")
    _, values = written_back(
        days.strftime("%m/%d/%y"), name, **{name: asked and "%m/%d/%y" + asked}
    )
    assert pd.to_datetime(values, unit="s").year.tolist() == days.year.tolist()
    assert asked or f"read as {first} to" in caplog.text


@pytest.mark.parametrize(
    "spell",
    [
        "${:.2f}M".format,
        "{:+.2f}%".format,
        "{:.2f} kg".format,
        "{:.2f} km/h".format,
        "USD {:,.2f}".format,
        "{:.5E}".format,
        "{:09.2f}".format,
        lambda v: f"CHF {v:,.2f}".replace(",", "'"),
        lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
        lambda v: f"{abs(v):.2f}{'-' * (v < 0)}",
        lambda v: f"{v:g}".replace("-", "−"),
    ],
)
def test_numbers(spell, caplog):
    amounts = [abs(v) for v in AMOUNTS] if spell(1).startswith("0") else AMOUNTS
    column, values = written_back([spell(each) for each in amounts])
    assert column.kind == "number" and values.tolist() == amounts and not caplog.text


@pytest.mark.parametrize(
    "spell",
    [
        lambda s: str(timedelta(seconds=s)),
        lambda s: str(pd.Timedelta(seconds=s)),
        lambda s: pd.Timedelta(seconds=s).isoformat(),
        lambda s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}",
        lambda s: " ".join(f"{n}{u}" for n, u in zip(divmod(s, 60), "ms", strict=True) if n),
    ],
)
def test_durations(spell):
    column, values = written_back([spell(each) for each in SECONDS])
    assert column.kind == "duration" and values.tolist() == SECONDS


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("revenue", RANDOM.integers(10**9, 9 * 10**9, 120), "whole"),
        ("x", RANDOM.integers(10**8, 10**9, 120), "whole"),
        ("bytes", RANDOM.integers(10**12, 4 * 10**16, 120), "whole"),
        ("account_no", RANDOM.integers(10**9, 9 * 10**9, 120), "identifier"),
        ("qty", [f"{k * k:06}" for k in range(40)], "whole"),
        ("dep_time", [f"{k % 24:02}{k:02}" for k in range(40)], "time"),
        ("contact", [f"{k}@mail.test" if k % 2 else f"tel {k}" for k in range(20)] * 3, "text"),
        ("term", ["36 months", "60 months"] * 20, "category"),
        ("ages", ["18-24", "25-34", "65+"] * 20, "category"),
        ("season", [f"{k}-{(k + 1) % 100:02}" for k in range(2000, 2014)] * 3, "category"),
        ("seat", [f"{k % 9 + 1}{'ABCDEF'[k % 6]}" for k in range(99)], "category"),
        ("paid", ["Y", "N"] * 20, "boolean"),
    ],
)
def test_what_a_column_is_taken_for(name, cells, kind):
    assert typed({name: cells})[0][0].kind == kind


@pytest.mark.parametrize(
    ("cells", "pattern"),
    [
        (
            [uuid.UUID(bytes=RANDOM.bytes(16), version=4) for _ in range(99)],
            "[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}",
        ),
        ([f"INV-{2020 + k % 4}-{k * 997:05}" for k in range(99)], r"INV-202[0-3]-\d{5}"),
        ([f"{'ABC'[k % 3]}X-{k * 89 + 1000}" for k in range(99)], r"[ABC]X-\d{4}"),
        ([f"{k * 1009:05}" for k in range(99)], r"\d{5}"),
    ],
)
def test_identifiers_keep_their_pattern(cells, pattern):
    made = pd.Series(typed({"x": cells})[0][0].texts(np.zeros(1000)))
    assert made.str.fullmatch(pattern).all() and made.is_unique
    assert not set(made) & set(map(str, cells))


@pytest.mark.parametrize(
    ("cells", "notice"),
    [
        ([f"{v:.2f}" if k % 3 else f"${v:.2f}" for k, v in enumerate(AMOUNTS)], "would differ"),
        (["1.5", "", "NA", "NA", "2.5"], "such as '' as 'NA'"),
        ([f"{t:%j/%Y}" for t in TIMES], "keep only its pattern"),
        ([f"call {k} again" for k in range(30)], "placeholders"),
        (["Lyon", "lyon", "Lyon", "Bonn"], "both 'Lyon' and 'lyon'"),
    ],
)
def test_what_cannot_be_written_back_is_said(caplog, cells, notice):
    typed({"x": cells})
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"{v} {'kg' if v > 0 else 'lb'}" for v in AMOUNTS], "among numbers in kg and lb"),
        (["about 7", *(f"{v} kg" for v in AMOUNTS)], "'about 7' is text"),
        (["31Feb2022", *TIMES.strftime("%d%b%Y")], "'31Feb2022' is no date"),
        (["10:00 01/02/2024", "11:00 03/04/2024"], "could be"),
    ],
)
def test_a_slip_among_them_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        typed({"x": cells})


def test_an_accent_is_one_category_however_it_is_encoded():
    assert typed({"x": ["Köln", "Ko\u0308ln", "Köln"]})[0][0].names == ["Köln"]


PIECES = [
    *"0127-/.,:$%()+ TZMhe",
    "12",
    "31",
    "2024",
    "00",
    "May",
    "PM",
    " kg",
    "th",
    "Q1",
    "@a.bc",
]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.lists(
        st.lists(st.sampled_from([*PIECES, "#", "#", "##"]), max_size=7), min_size=1, max_size=2
    )
)
def test_any_shape_of_cell_is_learnt_or_refused_and_never_crashes(shapes):
    random = np.random.default_rng(0)
    shapes = ["".join(parts).strip() for parts in shapes] * 15
    cells = ["".join(str(random.integers(10)) if c == "#" else c for c in s) for s in shapes]
    try:
        columns, values = typed({"x": cells})
    except InputError:
        return
    assert to_frame(columns, values).x.isna().tolist() == np.isnan(values[:, 0]).tolist()
