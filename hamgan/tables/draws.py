"""Draws rows until there are enough that are valid and meet a condition."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hamgan.support.errors import InputError
from hamgan.support.progress import progress_bar
from hamgan.tables.column_types import Ordered
from hamgan.tables.relations import Lookup, Order, Sum, gaps_last
from hamgan.tables.rows import RowMaker, Rows
from hamgan.tables.schema import Schema
from hamgan.tables.where import Condition, Range, as_text

#: A condition is given up when it is met by fewer candidates than this share …
RAREST = 2e-5
#: … of at least so many, or would take more than so many in all.
_TRIED, _MOST_TRIED = 300_000, 200_000_000
#: In rank: rows so near to a wanted number, or to a range that has fewer, are moved into it.
_NEAR, _NEAR_A_RANGE = 0.01, 0.003
_TARGETS = 1001


class _Window(NamedTuple):
    """Rows with a value from `low` to `high` are moved onto one of the `targets`."""

    low: float
    high: float
    targets: np.ndarray


def draw_rows(
    maker: RowMaker, count: int, random: np.random.Generator, condition: Condition
) -> np.ndarray:
    """Return the values of `count` rows."""
    schema = maker.schema
    _check_possible(schema, condition)
    windows = _windows(maker, random, condition)
    parts, found, tried = [], 0, 0
    with progress_bar(total=count, unit="row", delay=2, leave=False) as bar:
        while found < count:
            size = min(maker.pool, max(2 * count, 2 * tried, 500))
            rows = _meeting(schema, maker.draw(random, size), condition, windows, random)
            parts.append(rows.values[maker.allowed(rows)])
            bar.update(min(len(parts[-1]), count - found))
            found, tried = found + len(parts[-1]), tried + size
            hopeless = found < RAREST * tried or count * tried > _MOST_TRIED * found
            if found < count and tried >= _TRIED and hopeless:
                raise _too_rare(schema, condition, found, tried)
    return np.concatenate(parts)[:count]


def _windows(
    maker: RowMaker, random: np.random.Generator, condition: Condition
) -> dict[int, _Window]:
    """For each wanted number or range that is seldom hit, find the values that are near it."""
    schema, windows = maker.schema, {}
    values = maker.draw(random, maker.pool).values if condition else np.empty(0)
    for index, wanted in condition.items():
        low, high = wanted[:2] if isinstance(wanted, Range) else (wanted, wanted)
        if not isinstance(schema.columns[index], Ordered) or np.isnan(low):
            continue
        column = np.sort(values[~np.isnan(values[:, index]), index])
        near = _NEAR_A_RANGE if isinstance(wanted, Range) else _NEAR
        if len(column) and ((low <= column) & (column <= high)).mean() < near:
            ranks = np.searchsorted(column, [low, high]) / len(column) + [-near, near]
            first, last = np.quantile(column, ranks.clip(0, 1))
            targets = _within(schema, index, wanted) if isinstance(wanted, Range) else np.r_[low]
            windows[index] = _Window(min(first, low), max(last, high), targets)
    return windows


def _within(schema: Schema, index: int, wanted: Range) -> np.ndarray:
    """Return values that the column can hold in the range, spread as in the data if it has any."""
    column, slot = schema.columns[index], schema.slots[index]
    tries = [np.linspace(wanted.low, wanted.high, _TARGETS)]
    is_derived = any(each.derives and each.column == index for each in schema.relations)
    if not is_derived and index not in schema.clocks:
        if not slot.has_score:
            tries = [np.array(slot.levels)]
        elif slot.closed:
            tries = [np.array(slot.levels + slot.quantiles)]
        else:
            first, last = np.interp(wanted[:2], slot.quantiles, slot.ranks)
            tries.insert(0, slot.quantile(np.linspace(first, last, _TARGETS)))
    for values in map(column.snap, tries):
        if len(values := values[wanted.has(values) & column.allows(values)]):
            break
    return values


def _meeting(
    schema: Schema,
    rows: Rows,
    condition: Condition,
    windows: Mapping[int, _Window],
    random: np.random.Generator,
) -> Rows:
    for index, (low, high, _) in windows.items():
        rows = rows.only((low <= rows.values[:, index]) & (rows.values[:, index] <= high))
    derived = {relation.column: relation for relation in schema.relations if relation.derives}
    depth = {index: k for k, index in enumerate(derived)}
    targets = {k: random.choice(window.targets, len(rows.values)) for k, window in windows.items()}
    for index in sorted(windows, key=lambda index: depth.get(index, -1)):
        moved, sign = index, 1
        # A total is moved by its largest free part, so that it stays the sum.
        while isinstance(relation := derived.get(moved), Sum | Order):
            free = [k for k in relation.sources if k not in windows and not _is_fixed(condition, k)]
            if not free:
                break
            moved = max(free, key=lambda k: getattr(schema.columns[k], "high", 0))
            sign *= getattr(relation, "sign", 1)
        if not isinstance(relation, Lookup):
            rows.learnt[:, moved] += sign * (targets[index] - rows.values[:, index])
            rows = rows._replace(values=schema.complete(rows.learnt))
    meets = np.ones(len(rows.values), bool)
    for index, wanted in condition.items():
        column = rows.values[:, index]
        if index in windows:  # floats of full length miss by their rounding
            is_close = np.isclose(column, targets[index], rtol=1e-14, atol=1e-300)
            column[is_close] = targets[index][is_close]
        if isinstance(wanted, Range):
            meets &= wanted.has(column)
        else:
            meets &= gaps_last(column) == gaps_last(np.array(wanted))
    return rows.only(meets)


def _is_fixed(condition: Condition, index: int) -> bool:
    return index in condition and not isinstance(condition[index], Range)


def _check_possible(schema: Schema, condition: Condition) -> None:
    row = np.full((1, len(schema.columns)), np.nan)
    for index, wanted in condition.items():
        column, gaps = schema.columns[index], ""
        if isinstance(wanted, Range):
            is_possible = len(_within(schema, index, wanted)) > 0
        else:
            row[0, index] = wanted
            value, gaps = row[:, index], "" if column.has_gaps else ", with no gaps"
            is_possible = bool(column.allows(value)[0])
            is_possible &= np.array_equal(column.snap(value), value, equal_nan=True)
        if not is_possible:
            steps = getattr(column, "step", 0) if column.kind in ("number", "whole") else 0
            holds = f"{column.summary()}{f' in steps of {steps:g}' if steps else ''}{gaps}"
            fix = ", and none in that range. Widen it" if isinstance(wanted, Range) else ""
            raise InputError(
                f"{as_text(schema, {index: wanted})} cannot occur: the column holds {holds}"
                f"{fix or '. Choose such a value'}."
            )
    for relation in schema.relations:
        bound = [*relation.sources, relation.column]
        ends = row.copy()
        if isinstance(relation, Order):  # if any values keep it, the least and the greatest do
            for end, index in enumerate(bound):
                if isinstance(span := condition.get(index), Range):
                    ends[0, index] = span[:2][end]
        elif not all(_is_fixed(condition, index) for index in bound):
            continue
        if not relation.holds(ends)[0]:
            raise InputError(
                f"{as_text(schema, condition)} cannot occur: in the data, "
                f"{relation.describe(schema.names)}. Leave one of them out."
            )


def _too_rare(schema: Schema, condition: Condition, found: int, tried: int) -> InputError:
    if not condition:
        return InputError(
            f"Only {found:,} of {tried:,} generated rows keep the table's relations. Train for "
            "longer, or with --data.relations false."
        )
    return InputError(
        f"{as_text(schema, condition)} is too rare, or impossible: {found:,} of {tried:,} "
        "generated rows meet it. Fix fewer columns, widen a range, or ask for fewer rows."
    )
