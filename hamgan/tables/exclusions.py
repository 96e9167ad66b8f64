"""Finds values that never meet in a row, though each is common: a wife who is male, say."""

from collections.abc import Iterator

import numpy as np

from hamgan.tables.column_types import Category, Column
from hamgan.tables.relations import Exclusion, gaps_last

_EXPECTED = 15  # rows: independent columns would have the pair at least so often
_FEW = 20  # numbers with at most so many values are taken one value at a time
_AT_A_BOUND = 8  # rows; with fewer, the end of a range is only where the sample happens to end
_LEAST_KEPT = 0.05  # of rows with independent columns; weaker exclusions are left to the networks
_MOST_COLUMNS = 100


def find_exclusions(
    columns: list[Column], values: np.ndarray, indices: list[int]
) -> list[Exclusion]:
    coded = {
        index: np.unique(gaps_last(values[:, index]), return_inverse=True, return_counts=True)
        for index in indices[:_MOST_COLUMNS]
    }
    few = [k for k in coded if isinstance(columns[k], Category) or len(coded[k][0]) <= _FEW]
    found = []
    for source in few:
        keys, codes, counts = coded[source]
        for code in np.flatnonzero(counts > _EXPECTED)[:100]:
            rows = np.flatnonzero(codes == code)
            for column, (distinct, own, totals) in coded.items():
                if column in few and column <= source:
                    continue
                met = np.bincount(own[rows], minlength=len(distinct))
                for first, last in _unmet(met, np.isinf(distinct[-1]), column in few):
                    expected = totals[first : last + 1].sum() * len(rows) / len(values)
                    if expected >= _EXPECTED:
                        never = [keys[code], *_ends(distinct, first, last, column in few)]
                        found.append((expected / len(values), source, column, never))
    exclusions: dict[tuple[int, int], Exclusion] = {}
    kept = 1.0
    for share, source, column, never in sorted(found, reverse=True):
        if (kept := kept * (1 - share)) < _LEAST_KEPT:
            break
        empty = Exclusion(column=column, sources=[source], never=[])
        exclusions.setdefault((source, column), empty).never.append(list(map(float, never)))
    return list(exclusions.values())


def _unmet(met: np.ndarray, has_gaps: bool, singly: bool) -> Iterator[tuple[int, int]]:
    """Yield the runs of a column's values that never occur: single ones, or all beyond a bound."""
    count = len(met) - int(has_gaps)
    if singly or has_gaps:
        yield from ((k, k) for k in np.flatnonzero(met == 0).tolist() if singly or k == count)
    if not singly and len(seen := np.flatnonzero(met[:count]).tolist()):
        if met[seen[0]] >= _AT_A_BOUND:
            yield 0, seen[0] - 1
        if met[seen[-1]] >= _AT_A_BOUND:
            yield seen[-1] + 1, count - 1


def _ends(distinct: np.ndarray, first: int, last: int, singly: bool) -> tuple[float, float]:
    """A run beyond a bound begins right at it, since samples can fall between the data's values."""
    if singly or np.isinf(distinct[first]):
        return distinct[first], distinct[last]
    if first == 0:
        return distinct[0], np.nextafter(distinct[last + 1], -np.inf)
    return np.nextafter(distinct[first - 1], np.inf), distinct[last]
