"""Draws rows until there are enough that are valid and meet a condition."""

from collections.abc import Mapping

import numpy as np

from hamgan.support.errors import InputError
from hamgan.support.progress import progress_bar
from hamgan.tables.column_types import Ordered
from hamgan.tables.relations import Lookup, Order, Sum, gaps_last
from hamgan.tables.rows import RowMaker, Rows
from hamgan.tables.schema import Schema

#: A condition is given up when it is met by fewer candidates than this share …
RAREST = 2e-5
#: … of at least so many, or would take more than so many in all.
_TRIED, _MOST_TRIED = 300_000, 200_000_000
_NEAR = 0.01  # in rank: rows so near to a wanted number are moved onto it

Condition = Mapping[int, float]


def draw_rows(
    maker: RowMaker, count: int, random: np.random.Generator, condition: Condition
) -> np.ndarray:
    """Return the values of `count` rows. `condition` maps indices of columns to their values."""
    schema = maker.schema
    _check_possible(schema, condition)
    windows = _windows(maker, random, condition)
    parts, found, tried = [], 0, 0
    with progress_bar(total=count, unit="row", delay=2, leave=False) as bar:
        while found < count:
            size = min(maker.pool, max(2 * count, 2 * tried, 500))
            rows = _meeting(schema, maker.draw(random, size), condition, windows)
            parts.append(maker.accepted(random, rows.only(maker.allowed(rows.values))).values)
            bar.update(min(len(parts[-1]), count - found))
            found, tried = found + len(parts[-1]), tried + size
            hopeless = found < RAREST * tried or count * tried > _MOST_TRIED * found
            if found < count and tried >= _TRIED and hopeless:
                raise _too_rare(schema, condition, found, tried)
    return np.concatenate(parts)[:count]


def _windows(
    maker: RowMaker, random: np.random.Generator, condition: Condition
) -> dict[int, tuple[float, float]]:
    """For each wanted number that is seldom hit exactly, find the range that counts as near it."""
    schema, windows = maker.schema, {}
    values = maker.draw(random, maker.pool).values if condition else np.empty(0)
    for index, wanted in condition.items():
        if isinstance(schema.columns[index], Ordered) and not np.isnan(wanted):
            column = np.sort(values[~np.isnan(values[:, index]), index])
            if len(column) and (column == wanted).mean() < _NEAR:
                rank = np.searchsorted(column, wanted) / len(column)
                low, high = np.quantile(column, np.clip([rank - _NEAR, rank + _NEAR], 0, 1))
                windows[index] = min(low, wanted), max(high, wanted)
    return windows


def _meeting(
    schema: Schema, rows: Rows, condition: Condition, windows: Mapping[int, tuple[float, float]]
) -> Rows:
    for index, (low, high) in windows.items():
        rows = rows.only((low <= rows.values[:, index]) & (rows.values[:, index] <= high))
    derived = {relation.column: relation for relation in schema.relations if relation.derives}
    depth = {index: k for k, index in enumerate(derived)}
    for index in sorted(windows, key=lambda index: depth.get(index, -1)):
        moved, sign = index, 1
        # A total is moved by its largest free part, so that it stays the sum.
        while isinstance(relation := derived.get(moved), Sum | Order):
            free = [k for k in relation.sources if k not in condition]
            if not free:
                break
            moved = max(free, key=lambda k: getattr(schema.columns[k], "high", 0))
            sign *= getattr(relation, "sign", 1)
        if not isinstance(relation, Lookup):
            rows.learnt[:, moved] += sign * (condition[index] - rows.values[:, index])
            rows = rows._replace(values=schema.complete(rows.learnt))
    for index, wanted in condition.items():
        column = rows.values[:, index]
        if index in windows:  # floats of full length miss by their rounding
            column[np.isclose(column, wanted, rtol=1e-14, atol=1e-300)] = wanted
        rows = rows.only(gaps_last(column) == gaps_last(np.array(wanted)))
    return rows


def _check_possible(schema: Schema, condition: Condition) -> None:
    row = np.full((1, len(schema.columns)), np.nan)
    for index, wanted in condition.items():
        column, row[0, index] = schema.columns[index], wanted
        value = row[:, index]
        if not column.allows(value)[0] or gaps_last(column.snap(value)) != gaps_last(value):
            steps = getattr(column, "step", 0) if column.kind in ("number", "whole") else 0
            raise InputError(
                f"{_as_text(schema, {index: wanted})} cannot occur: the column holds "
                f"{column.summary()}{f' in steps of {steps:g}' if steps else ''}"
                f"{'' if column.has_gaps else ', with no gaps'}. Choose such a value."
            )
    for relation in schema.relations:
        if {relation.column, *relation.sources} <= condition.keys() and not relation.holds(row)[0]:
            raise InputError(
                f"{_as_text(schema, condition)} cannot occur: in the data, "
                f"{relation.describe(schema.names)}. Leave one of them out."
            )


def _too_rare(schema: Schema, condition: Condition, found: int, tried: int) -> InputError:
    if not condition:
        return InputError(
            f"Only {found:,} of {tried:,} generated rows keep the table's relations. Train for "
            "longer, or with --data.relations false."
        )
    return InputError(
        f"{_as_text(schema, condition)} is too rare, or impossible: {found:,} of {tried:,} "
        "generated rows meet it. Fix fewer columns, or ask for fewer rows."
    )


def _as_text(schema: Schema, condition: Condition) -> str:
    def text(index: int, value: float) -> str:
        column = schema.columns[index]
        is_number = column.kind in ("number", "whole") and not np.isnan(value)
        return f"{value:.15g}" if is_number else column.texts(np.array([value]))[0]

    return " with ".join(f"{schema.names[k]}={text(k, value)}" for k, value in condition.items())
