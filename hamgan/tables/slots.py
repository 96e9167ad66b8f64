"""How one column enters the networks: as a choice among levels, a normal score, or both."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from hamgan.tables.relations import gaps_last

_FEW = 10  # numbers with at most so many values are levels
_SPIKE = 0.1  # as is any value with this share of its column
_MOST_LEVELS = 100  # rarer categories share a level, and a score chooses among them
_KNOTS = 1000


@dataclass(kw_only=True)
class Slot:
    """The encoding of one column.

    Attributes:
        column: The column's index in the table.
        levels: The values that are chosen outright. NaN is a gap.
        shares: The share of each level, and then that of all other values, if there are any.
        ranks: The ranks at the knots of the other values' quantile function.
        quantiles: The values at those knots.
        closed: Whether only the values at the knots may be made, and none between them.
        warp: For numbers and dates, the scale on which they enter a regression: a zero and a
            width for asinh (or 0, for none), and then a mean and a deviation.
    """

    column: int
    levels: list[float]
    shares: list[float]
    ranks: list[float]
    quantiles: list[float]
    closed: bool
    warp: list[float] = field(default_factory=list)

    @classmethod
    def of(
        cls, column: int, values: np.ndarray, ordered: bool, closed: bool, linear: bool = False
    ) -> "Slot":
        distinct, counts = np.unique(values, return_counts=True)
        if not ordered:
            is_level = np.argsort(np.argsort(-counts, kind="stable")) < _MOST_LEVELS
        elif np.isfinite(distinct).sum() <= max(1, min(_FEW, len(values) / 3)):
            is_level = np.ones(len(distinct), bool)
        else:
            is_level = counts >= max(5, _SPIKE * len(values))
        is_level |= np.isnan(distinct)
        closed = closed or not ordered
        ranks, quantiles = _knots(distinct[~is_level], counts[~is_level], closed)
        shares = [*counts[is_level], *([counts[~is_level].sum()] if len(ranks) else [])]
        measured = values[
            ~np.isnan(values) & ~np.isin(values, distinct[is_level & bool(len(ranks))])
        ]
        return cls(
            column=column,
            levels=distinct[is_level].tolist(),
            shares=(np.array(shares) / len(values)).tolist(),
            ranks=ranks.tolist(),
            quantiles=quantiles.tolist(),
            closed=closed,
            warp=_warp(measured, linear) if ordered and len(np.unique(measured)) > 1 else [],
        )

    @property
    def has_choice(self) -> bool:
        return len(self.shares) > 1

    @property
    def has_score(self) -> bool:
        return bool(self.ranks)

    @property
    def has_heavy_tail(self) -> bool:
        """Whether its outer 2% reach so far that a few rows can move the mean."""
        if not self.warp or not self.has_score:
            return False
        ends = np.interp([0, 0.02, 0.98, 1], self.ranks, self.quantiles)
        return bool(ends[3] - ends[0] > 2.5 * (ends[2] - ends[1]))

    def is_scored(self, values: np.ndarray) -> np.ndarray:
        return self.choices(values) == len(self.levels)

    def warped(self, values: np.ndarray) -> np.ndarray:
        zero, width, mean, deviation = self.warp
        return ((np.arcsinh((values - zero) / width) if width else values) - mean) / deviation

    def ranks_of(self, warped: np.ndarray) -> np.ndarray:
        """Return the ranks of warped values. Beyond the data they go on, to keep their order."""
        ends = np.array(self.ranks)
        ranks = (ends + np.r_[0, ends[:-1]]) / 2 if self.closed else ends
        knots, indices = np.unique(self.warped(np.array(self.quantiles)), return_inverse=True)
        middles = np.bincount(indices, ranks) / np.bincount(indices)
        return np.interp(warped, knots, middles) + 0.2 * (warped - warped.clip(knots[0], knots[-1]))

    def choices(self, values: np.ndarray) -> np.ndarray:
        """Return each value's level, or one more than the last for the other values."""
        levels, values = gaps_last(np.array(self.levels)), gaps_last(values)
        return np.where(np.isin(values, levels), np.searchsorted(levels, values), len(levels))

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Return normal scores by rank, with ties broken at random. A level's score is 0."""
        rows = np.flatnonzero(self.is_scored(values))
        rows = np.random.default_rng(self.column).permutation(rows)
        rows = rows[np.argsort(values[rows], kind="stable")]
        scores = np.zeros(len(values), np.float32)
        scores[rows] = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        return scores

    def values(self, choices: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Decode values from choices and from ranks between 0 and 1."""
        chosen = np.array([*self.levels, np.nan])[choices]
        if not self.has_score:
            return chosen
        return np.where(choices == len(self.levels), self.quantile(ranks), chosen)

    def quantile(self, ranks: np.ndarray) -> np.ndarray:
        if not self.closed:
            return np.interp(ranks, self.ranks, self.quantiles)
        indices = np.searchsorted(self.ranks, ranks).clip(max=len(self.ranks) - 1)
        return np.array(self.quantiles)[indices]


def _warp(values: np.ndarray, linear: bool) -> list[float]:
    """Sizes and amounts are taken by their logarithms, which makes a product a sum."""

    def skew(values: np.ndarray) -> float:
        low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
        return abs(high + low - 2 * middle) / ((high - low) or 1)

    zero, middle = 0.0, float(np.median(values))
    width = 0.0 if linear or values.min() < 0 else np.quantile(values[values > 0], 0.01) / 10
    if not linear and not (width and skew(np.arcsinh(values / width)) < skew(values) + 0.15):
        zero, width = middle, 10 * np.quantile(np.abs(values - middle)[values != middle], 0.75)
    warped = np.arcsinh((values - zero) / width) if width else values
    return [zero, float(width), float(warped.mean()), float(warped.std()) or 1.0]


def _knots(values: np.ndarray, counts: np.ndarray, closed: bool) -> tuple[np.ndarray, np.ndarray]:
    """A value that is repeated keeps its whole share. One seen once is spread to its neighbours."""
    ends = np.cumsum(counts) / max(counts.sum(), 1)
    if closed or not len(values):
        return ends, values
    starts = np.r_[0, ends[:-1]]
    kept, usual = np.ones(len(values), bool), counts > 1
    if len(values) > 2 * _KNOTS:
        usual &= counts > counts.sum() / _KNOTS
        kept = usual | (np.floor(ends * _KNOTS) > np.floor(starts * _KNOTS))
        # A long tail is far from straight, so its knots lie ever closer.
        outer = np.geomspace(1, len(values) / 100, 60).astype(int)
        kept[outer - 1] = kept[-outer] = kept[:10] = kept[-10:] = True
    middles = (starts + ends) / 2
    ranks = np.stack([np.where(usual, starts, middles), ends], axis=1)
    wanted = np.stack([kept, kept & usual], axis=1)
    return ranks[wanted], np.stack([values, values], axis=1)[wanted]
