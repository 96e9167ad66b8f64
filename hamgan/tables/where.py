"""Reads what `--where` asks for: values and ranges of columns."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hamgan.sources.sheets.csv_numbers import is_missing
from hamgan.sources.sheets.numeric_table import find_column, tidy_name
from hamgan.support.errors import InputError
from hamgan.tables.column_types import Column, Ordered
from hamgan.tables.schema import Schema

_MOST_CONDITIONS = 1000
_OPERATOR = re.compile("[<>]=?")


class Range(NamedTuple):
    """The values from `low` to `high`, both included, and the comparisons that asked for them."""

    low: float
    high: float
    asked: tuple[str, ...]

    def has(self, values: np.ndarray) -> np.ndarray:
        return (self.low <= values) & (values <= self.high)


class Bound(NamedTuple):
    """One comparison, such as >= 30."""

    operator: str
    value: Any


#: From the indices of columns to a value or a range. NaN asks for a gap.
Condition = Mapping[int, float | Range]


def parse_where(schema: Schema, words: Sequence[str]) -> dict[str, Any]:
    """Turn words such as smoker=yes and age>=30 into a list of values and bounds for each name."""
    where: dict[str, list[str | Bound]] = {}
    for word in words:
        # A name may hold an operator too, as a value may: income=<=50K.
        marks = [*re.finditer("=", word), *_OPERATOR.finditer(word)]
        if not marks:
            raise InputError(
                f"--where takes COLUMN=VALUE or a comparison, such as smoker=yes or 'age>=30'; got "
                f"{word!r:.60}. In a shell, put quotes round any word with < or >."
            )
        named = (mark for mark in marks if tidy_name(word[: mark.start()]) in schema.names)
        mark = next(named, min(marks, key=re.Match.start))
        name, value = tidy_name(word[: mark.start()]), word[mark.end() :]
        if mark[0] == "=" and _OPERATOR.match(value) and _is_ordered(schema, name):
            raise InputError(f"{word!r:.60} has two operators. Use one of =, <, <=, > and >=.")
        where.setdefault(name, []).append(value if mark[0] == "=" else Bound(mark[0], value))
    return where


def conditions_of(schema: Schema, where: Mapping[str, Any] | Sequence[str]) -> list[Condition]:
    """Return a condition for each combination of the values and intervals that are asked for."""
    words = [where] if isinstance(where, str) else where
    if isinstance(words, list | tuple) and all(isinstance(word, str) for word in words):
        where = parse_where(schema, words)
    if not isinstance(where, Mapping):
        raise InputError(
            "where must be a dict, such as {'smoker': 'yes'}, or a list of words, such as "
            f"['age>=30']; got {where!r:.60}."
        )
    options = {}
    for name, given in where.items():
        index = find_column(schema.names, name, "The table")
        options[index] = _options(schema.columns[index], given)
    if not 0 < np.prod([len(values) for values in options.values()]) <= _MOST_CONDITIONS:
        raise InputError(f"where must give from 1 to {_MOST_CONDITIONS:,} combinations of values.")
    return [dict(zip(options, values, strict=True)) for values in product(*options.values())]


def as_text(schema: Schema, condition: Condition) -> str:
    def text(column: Column, wanted: float | Range) -> str:
        if isinstance(wanted, Range):
            return " with ".join(column.name + each for each in wanted.asked or ("=any",))
        return f"{column.name}={_spelt(column, wanted)}"

    return " with ".join(text(schema.columns[k], wanted) for k, wanted in condition.items())


def _is_ordered(schema: Schema, name: str) -> bool:
    return isinstance(schema.columns[find_column(schema.names, name, "The table")], Ordered)


def _spelt(column: Column, value: float) -> str:
    is_number = column.kind in ("number", "whole") and not np.isnan(value)
    return f"{value:.15g}" if is_number else column.texts(np.array([value]))[0]


def _options(column: Column, given: Any) -> list[float | Range]:
    """Values and intervals take turns, and bounds hold for all of them."""
    import pandas as pd

    items = [given] if isinstance(given, Bound) or not pd.api.types.is_list_like(given) else given
    items = [_as_bound(column, item) for item in items]
    bounds = [item for item in items if isinstance(item, Bound)]
    options: list[float | Range] = []
    for item in (each for each in items if not isinstance(each, Bound)):
        is_name = isinstance(item, str | pd.Interval) and str(item) in getattr(column, "names", [])
        if isinstance(item, slice | pd.Interval) and not is_name:
            options.append(_range(column, [*_ends(item), *bounds]))
            continue
        is_gap = not is_name and (pd.isna(item) or is_missing(str(item)))
        options.append(value := np.nan if is_gap else column.value_of(item))
        if bounds and not (within := _range(column, bounds)).has(np.array(value)):
            raise InputError(
                f"{column.name}={_spelt(column, value)} cannot occur with "
                f"{' and '.join(column.name + each for each in within.asked)}. Leave one out."
            )
    return options or ([_range(column, bounds)] if bounds else [])


def _as_bound(column: Column, item: Any) -> Any:
    if isinstance(column, Ordered) and isinstance(item, str) and (mark := _OPERATOR.match(item)):
        return Bound(mark[0], item[mark.end() :])
    return item


def _ends(interval: Any) -> list[Bound]:
    if not isinstance(interval, slice):
        ends = [(">" + "=" * interval.closed_left, interval.left)]
        ends += [("<" + "=" * interval.closed_right, interval.right)]
    elif interval.step is None:
        ends = [(">=", interval.start), ("<", interval.stop)]
    else:
        raise InputError(f"A range in where has no step; got {interval}. List the values instead.")
    return [Bound(*end) for end in ends if end[1] not in (None, np.inf, -np.inf)]


def _range(column: Column, bounds: list[Bound]) -> Range:
    asked = tuple(f"{operator}{value}" for operator, value in bounds)
    if not isinstance(column, Ordered):
        raise InputError(
            f"{column.name} has the type {column.kind}, and only numbers, dates and times have "
            f"ranges. Name each value that you want, as in '{column.name}=VALUE'."
        )
    low, high = column.low, column.high
    for operator, given in bounds:
        value = column.value_of(given.strip() if isinstance(given, str) else given)
        if operator[0] == ">":
            low = max(low, value if operator == ">=" else np.nextafter(value, np.inf))
        else:
            high = min(high, value if operator == "<=" else np.nextafter(value, -np.inf))
    return Range(float(low), float(high), asked)
