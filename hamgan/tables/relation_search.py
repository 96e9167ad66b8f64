"""Finds the relations that hold in all rows, and are too unlikely to be chance."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import product

import numpy as np
from scipy.optimize import nnls

from hamgan.tables.column_types import Category, Column, Fresh, Moment, Number, Ordered
from hamgan.tables.exclusions import find_exclusions
from hamgan.tables.relations import Lookup, Order, Relation, SharedGaps, Sum, gaps_last

log = logging.getLogger(__name__)

#: Candidates are found on so many rows, and confirmed on all.
_PROBED = 2000
_MOST_SUMMED = 150  # columns of numbers; the search takes the fourth power of their count
#: Independent columns would pass for a lookup with at most the probability exp(−this).
_EVIDENCE = 14.0
#: Independent columns would break an order in at least so many rows.
_BREAKS = 3.0


def find_relations(columns: list[Column], values: np.ndarray) -> list[Relation]:
    """Return the relations. Those that derive a column come first, after their sources' own."""
    probe = values[np.random.default_rng(0).permutation(len(values))[:_PROBED]]
    probe = probe[: max(200, 400_000 // len(columns))]
    varying = [
        index
        for index, column in enumerate(columns)
        if not isinstance(column, Fresh) and len(np.unique(values[:, index])) > 1
    ]
    derived: dict[int, Relation] = {}
    checked: list[Relation] = []

    def depends(column: int, on: int) -> bool:
        sources = derived[column].sources if column in derived else []
        return column == on or any(depends(source, on) for source in sources)

    def adopt(relation: Relation) -> bool:
        free = relation.column not in derived
        if free := free and not any(depends(k, relation.column) for k in relation.sources):
            derived[relation.column] = relation
        return free

    for found in _sums(columns, values, probe, varying):
        adopt(found)
    determines: dict[int, set[int]] = {index: {index} for index in varying}
    for lookup in _lookups(columns, values, probe, varying):
        source, column = lookup.sources[0], lookup.column
        if column in determines[source]:
            continue
        if not adopt(lookup):
            lookup.derives = False
            checked.append(lookup)
        for start, end in [(source, column), (column, source)][: 1 + lookup.mutual]:
            for reached in determines.values():
                reached |= determines[end] if start in reached else set()
    for order in _orders(columns, values, probe, varying):
        part, total = order.sources[0], derived.get(order.column)
        if order.column in determines[part] or (not order.strict and _adds_to(total, part, values)):
            continue
        if not (order.derives and adopt(order)):
            order.derives = False
            checked.append(order)
    for shared in _shared_gaps(values):
        adopt(shared)
    # What is looked up has the exclusions of its source.
    free = [k for k in varying if not isinstance(derived.get(k), Lookup)]
    bound = [{relation.column, *relation.sources} for relation in derived.values()]
    for exclusion in find_exclusions(columns, values, free):
        if not any({exclusion.column, *exclusion.sources} <= indices for indices in bound):
            checked.append(exclusion)
    in_order = TopologicalSorter({k: r.sources for k, r in derived.items()}).static_order()
    return [*(derived[index] for index in in_order if index in derived), *checked]


def _adds_to(total: Relation | None, part: int, values: np.ndarray) -> bool:
    """Return whether a sum of non-negative terms already keeps this part below its total."""
    if not isinstance(total, Sum) or total.sign < 0 or part not in total.sources:
        return False
    return not ((values[:, total.sources] < 0).any() or (total.left_to_learn(values) < 0).any())


def _sums(
    columns: list[Column], values: np.ndarray, probe: np.ndarray, varying: list[int]
) -> Iterator[Sum]:
    numbers = {k: column for k in varying if isinstance(column := columns[k], Number)}
    if len(numbers) > _MOST_SUMMED:
        log.warning(f"Sums are not looked for among more than {_MOST_SUMMED} columns of numbers.")
        return
    # The columns with the most gaps are given up, until enough rows are complete.
    indices = sorted(numbers, key=lambda k: np.isnan(probe[:, k]).sum())
    while len(rows := probe[~np.isnan(probe[:, indices]).any(axis=1)]) < min(len(probe) / 2, 200):
        indices.pop()
    if len(indices) < 3 or len(rows) < 8:
        return
    indices = [index for index in indices if np.ptp(rows[:, index])]
    centred = rows[:, indices] - rows[:, indices].mean(axis=0)
    scales = np.abs(centred).max(axis=0)
    factor = np.asarray(np.linalg.qr(centred / scales, "r"))  # the same least squares, in few rows
    for sign, k in product((1, -1), range(len(indices)) if len(indices) > 2 else ()):
        others = np.delete(np.arange(len(indices)), k)
        weights = nnls(factor[:, others], sign * factor[:, k], maxiter=100 * len(indices))[0]
        weights *= scales[k] / scales[others]
        parts = sorted(indices[other] for other in others[np.abs(weights - 1) < 0.4])
        if len(parts) >= 2 and (found := _sum(numbers, values, indices[k], parts, sign)):
            yield found


def _sum(
    numbers: dict[int, Number], values: np.ndarray, total: int, parts: list[int], sign: int
) -> Sum | None:
    involved = [numbers[index] for index in (total, *parts)]
    decimals = max(c.decimals for c in involved) if all(c.step for c in involved) else None
    found = Sum(column=total, sources=parts, decimals=decimals, sign=sign)
    whole = values[~np.isnan(values[:, [total, *parts]]).any(axis=1)]
    rest = found.left_to_learn(whole)
    exact = replace(found, constant=round(float(np.median(rest)), 6))
    if exact.holds(whole).all():
        return exact
    # Allow a remainder with few values where the total has many, such as a fare's surcharges.
    few = _top_share(rest) >= 0.8 > 2 * _top_share(whole[:, total])
    return found if few and sign > 0 and len(whole) >= 100 else None


def _top_share(values: np.ndarray) -> float:
    return float(np.sort(np.unique(values, return_counts=True)[1])[-10:].sum() / len(values))


def _lookups(
    columns: list[Column], values: np.ndarray, probe: np.ndarray, varying: list[int]
) -> Iterator[Lookup]:
    """Yield lookups, first from sources with the most values, and categories before numbers."""
    distinct = np.zeros(len(columns), int)
    distinct[varying] = [len(np.unique(values[:, index])) for index in varying]
    # A repeated row is no further evidence, unless there is little else for rows to differ in.
    firsts = np.unique(gaps_last(values) + 0.0, axis=0, return_index=True)[1]
    witnesses = values[firsts] if 2 * len(firsts) > len(values) else values
    for source in sorted(varying, key=lambda k: (-distinct[k], isinstance(columns[k], Ordered))):
        rows = probe[np.argsort(probe[:, source])]
        changes = np.abs(np.diff(rows, axis=0)) > 0  # false beside a gap
        same = np.diff(rows[:, source]) == 0
        in_ranges = (2 * distinct < distinct[source]) & (changes.sum(axis=0) <= distinct)
        in_ranges &= isinstance(columns[source], Ordered)
        # A column that seldom repeats determines any other.
        possible = (distinct > 0) & (in_ranges | (2 * distinct[source] <= len(witnesses)))
        possible[source] = False
        for column in np.flatnonzero(possible & ~changes[same].any(axis=0)).tolist():
            for partial in False, True:
                if found := _lookup(witnesses, source, column, bool(in_ranges[column]), partial):
                    if found.holds(values).all():
                        yield found
                    break


def _lookup(
    rows: np.ndarray, source: int, column: int, ranges: bool, partial: bool
) -> Lookup | None:
    pairs = rows[:, [source, column]]
    pairs = gaps_last(pairs[~np.isnan(pairs).any(axis=1)] if partial else pairs)
    keys, firsts, indices = np.unique(pairs[:, 0], return_index=True, return_inverse=True)
    outputs = pairs[firsts, 1]
    if not len(keys) or (outputs[indices] != pairs[:, 1]).any():
        return None
    if ranges:
        starts = np.r_[True, (outputs[1:] != outputs[:-1]) | np.isinf(keys[1:])]
        keys, firsts, outputs = keys[starts], firsts[starts], outputs[starts]
    _, kinds, counts = np.unique(pairs[:, 1], return_inverse=True, return_counts=True)
    surprise = -np.log(counts[kinds] / len(pairs))
    if surprise.sum() - surprise[firsts].sum() < _EVIDENCE:
        return None
    return Lookup(
        column=column,
        sources=[source],
        keys=keys.tolist(),
        outputs=np.where(np.isinf(outputs), np.nan, outputs).tolist(),
        ranges=ranges,
        partial=partial,
        mutual=not ranges and not partial and len(counts) == len(keys),
    )


def _orders(
    columns: list[Column], values: np.ndarray, probe: np.ndarray, varying: list[int]
) -> Iterator[Order]:
    """Yield orders, the closest pairs first, without those that follow from two others."""
    indices = [k for k in varying if not isinstance(columns[k], Category)]
    below: dict[tuple[int, int], float] = {}
    for first in indices:
        broken = np.sum(probe[:300, [first]] > probe[:300], axis=0)
        for second in (k for k in indices if k != first and not broken[k]):
            kinds = {columns[k].kind.replace("whole", "number") for k in (first, second)}
            if len(kinds) > 1 or columns[first].high < columns[second].low:  # type: ignore[attr-defined]
                continue
            pairs = values[:, [first, second]]
            low, high = pairs[~np.isnan(pairs).any(axis=1)].T
            if len(low) < 2 or (low > high).any() or (second, first) in below:
                continue
            breaks = np.searchsorted(np.sort(high), low, "right" if (low < high).all() else "left")
            if breaks.mean() >= _BREAKS:
                below[first, second] = np.std(high - low) / (np.std(high) or 1)
    for (first, second), spread in sorted(below.items(), key=lambda item: item[1]):
        low, high, column = values[:, first], values[:, second], columns[second]
        strict = not (low == high).any()
        if any((first, k) in below and (k, second) in below for k in indices):
            continue
        # A difference is easier to learn where it is small, but it would blur the usual values.
        plain = _top_share(high) < 0.5 and not (isinstance(column, Moment) and column.monthly)
        close = spread < 0.5 and not (np.isnan(low) & ~np.isnan(high)).any()
        yield Order(column=second, sources=[first], strict=strict, derives=bool(plain and close))


def _shared_gaps(values: np.ndarray) -> Iterator[SharedGaps]:
    first_with: dict[bytes, int] = {}
    for index, gaps in enumerate(np.isnan(values).T):
        if 2 <= gaps.sum() <= len(gaps) - 2:
            source = first_with.setdefault(np.packbits(gaps).tobytes(), index)
            if source != index:
                yield SharedGaps(column=index, sources=[source])
