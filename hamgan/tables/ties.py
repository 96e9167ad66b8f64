"""Codes a number as what other columns leave unexplained, so that close ties need no learning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from hamgan.tables.slots import Slot

#: The normal scores at which a distribution is tabulated. Their ranks lie closest in the tails.
SCORES = np.linspace(-4, 4, 201)
RANKS = ndtr(SCORES)
_FARTHEST = 6  # deviations; an outlier among the inputs counts as no farther off

#: A slot, a function of its value, and that function's parameter. See `Inputs.factor`.
Factor = tuple[int, str, float]
#: A product of factors, which is 1 if there are none.
Term = Sequence[Factor]
#: Corrects the ranks of a slot's values, so that they are uniform.
Calibrating = Callable[[Slot, np.ndarray], np.ndarray]


class Inputs:
    """Evaluates terms on rows.

    Args:
        learnt: The value of each slot, for each row.
        numbers: The slots that are read as numbers.
        moments: The second moments of those numbers and of a constant 1. With them, a gap counts
            as its expectation given the row's other numbers, and without them as the mean.
    """

    def __init__(
        self,
        slots: list[Slot],
        learnt: np.ndarray,
        numbers: Sequence[int],
        moments: Sequence[Sequence[float]] = (),
    ) -> None:
        self.learnt = learnt
        columns = [slots[k].warped(learnt[:, k]).clip(-_FARTHEST, _FARTHEST) for k in numbers]
        self.with_gaps = np.column_stack([*columns, np.ones(len(learnt))])
        whole = filled(self.with_gaps, np.array(moments))[0] if moments else self.with_gaps
        self._numbers = dict(zip(numbers, np.nan_to_num(whole.T.copy()), strict=False))

    def factor(self, slot: int, function: str, parameter: float) -> np.ndarray:
        values = self.learnt[:, slot]
        match function:
            case "number":
                return self._numbers[slot]
            case "above":
                return np.maximum(self._numbers[slot] - parameter, 0)
            case "is":
                return np.isnan(values) if np.isnan(parameter) else values == parameter
        wave = np.cos if function == "cos" else np.sin
        return np.nan_to_num(wave(2 * np.pi * values / parameter))

    def terms(self, terms: Sequence[Term]) -> np.ndarray:
        """Return a matrix with a row for each term, and a column for each of the table's rows."""
        factors = {each: self.factor(*each) for each in {f for term in terms for f in term}}
        matrix = np.ones((len(terms), len(self.learnt)))
        for row, term in zip(matrix, terms, strict=True):
            for each in term:
                row *= factors[each]
        return matrix


def filled(rows: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill gaps as for normal data. Also return the mean covariance of what that leaves unknown."""
    gaps, precision = np.isnan(rows), np.linalg.inv(moments)
    codes = gaps @ 2 ** np.arange(gaps.shape[1])
    _, firsts, pattern = np.unique(codes, return_index=True, return_inverse=True)
    among_gaps = gaps[firsts, :, None] & gaps[firsts, None, :]
    covariances = np.linalg.inv(np.where(among_gaps, precision, np.eye(len(moments)))) * among_gaps
    known = np.nan_to_num(rows)
    expected = -np.einsum("rij,rj->ri", covariances[pattern], known @ precision)
    return known + expected, np.average(covariances, 0, np.bincount(pattern))


@dataclass(kw_only=True)
class Tie:
    """A slot's warped value is a centre, plus a spread times a residual that the networks learn.

    Attributes:
        slot: The index of the slot.
        terms: Functions of the slots that are decoded before it.
        centre: The weight of each term in the centre.
        log_spread: The weight of each term in the logarithm of the spread.
        spread_range: The least and the greatest spread.
        moments: As for `Inputs`, where they have gaps.
        residuals: The quantiles of the residual, at `RANKS`.
    """

    slot: int
    terms: list[Term]
    centre: list[float]
    log_spread: list[float]
    spread_range: list[float]
    numbers: list[int]
    moments: list[list[float]] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.terms = [[(k, f, p) for k, f, p in term] for term in self.terms]  # JSON gives lists

    @property
    def sources(self) -> list[int]:
        """The slots that the centre depends on."""
        used = (term for term, weight in zip(self.terms, self.centre, strict=True) if weight)
        return sorted({slot for term in used for slot, _, _ in term})

    def expected(self, slots: list[Slot], learnt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's centre and spread."""
        terms = Inputs(slots, learnt, self.numbers, self.moments).terms(self.terms)
        return self.centre @ terms, np.exp(self.log_spread @ terms).clip(*self.spread_range)

    def residuals_of(self, slots: list[Slot], learnt: np.ndarray) -> np.ndarray:
        """Return the residuals of the rows whose value is no level."""
        slot = slots[self.slot]
        learnt = learnt[slot.is_scored(learnt[:, self.slot])]
        blocks = np.split(learnt, range(100_000, len(learnt), 100_000))
        centre, spread = np.concatenate([self.expected(slots, block) for block in blocks], axis=1)
        return self._standardised(slot.warped(learnt[:, self.slot]), centre, spread)

    def encode(self, slots: list[Slot], learnt: np.ndarray) -> np.ndarray:
        """Return the normal score of each row's residual. A level's score is 0."""
        scores = np.zeros(len(learnt))
        scored = slots[self.slot].is_scored(learnt[:, self.slot])
        scores[scored] = np.interp(self.residuals_of(slots, learnt), self.residuals, SCORES)
        return scores

    def decode(
        self, slots: list[Slot], learnt: np.ndarray, ranks: np.ndarray, calibrated: Calibrating
    ) -> np.ndarray:
        """Return the values for these ranks of residuals, and correct the ranks to match them."""
        slot, (centre, spread) = slots[self.slot], self.expected(slots, learnt)
        warped = centre + spread * np.interp(ranks, RANKS, self.residuals)
        values = slot.quantile(calibrated(slot, slot.ranks_of(warped)))
        residuals = self._standardised(slot.warped(values), centre, spread)
        ranks[:] = np.interp(residuals, self.residuals, RANKS)
        return values

    def _standardised(
        self, warped: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """A little noise puts equal residuals in an order."""
        noise = 1e-6 * np.random.default_rng(self.slot).standard_normal(len(warped))
        return (warped - centre) / spread + noise
