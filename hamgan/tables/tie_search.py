"""Finds the numbers that other columns largely explain, by robust stepwise regression."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np

from hamgan.tables.slots import Slot
from hamgan.tables.ties import RANKS, Factor, Inputs, Term, Tie, filled

_UNEXPLAINED = 0.8  # a tie leaves at most this share of a column's mean absolute deviation
_WORTH_FITTING = 0.2  # the share of the variance that a linear fit must explain first
_FEWEST_ROWS, _MOST_ROWS = 50, 5000
_MOST_SLOTS, _MOST_CELLS = 300, 4_000_000
# Each tie costs time at every draw. With more numbers than this, only close, linear ties are kept.
_MOST_TIES, _UNEXPLAINED_IF_WIDE = 60, 0.5
_MOST_TERMS, _MOST_NUMBERS = 60, 8
_SUPPORT = 10  # rows; a term that fewer have would fit those very rows
_LEAST_SPREAD = 1e-3  # in deviations of the column


def find_ties(
    slots: list[Slot], learnt: np.ndarray, searched: list[Slot], periods: Mapping[int, list[float]]
) -> Iterator[Tie]:
    """Yield ties in the order of decoding: each depends on choices, and on earlier numbers.

    Args:
        searched: The slots that may take part.
        periods: The periods of the slots that hold dates or times of day. These come first, and
            are tied to nothing.
    """
    searched = sorted(searched, key=lambda slot: slot.column not in periods)[:_MOST_SLOTS]
    factors = {slot.column: _factors(slot, periods.get(slot.column, [])) for slot in searched}
    order = np.random.default_rng(0).permutation(len(learnt))
    known = [f for slot in searched if not slot.has_score for f in factors[slot.column]]
    scored = [slot for slot in searched if slot.has_score]
    is_wide, found = len(scored) > _MOST_TIES, 0
    cells = _MOST_CELLS // 10 if is_wide else _MOST_CELLS
    count = np.clip(cells // max(1, sum(map(len, factors.values()))), 500, _MOST_ROWS)
    for slot in scored:
        rows = order[slot.is_scored(learnt[order, slot.column])][:count]
        may_be_tied = slot.warp and slot.column not in periods and len(rows) >= _FEWEST_ROWS
        if may_be_tied and known and (tie := _tie(slots, learnt[rows], slot, known, is_wide)):
            yield with_residuals(tie, slots, learnt)
            if (found := found + 1) == _MOST_TIES:
                return
        known += factors[slot.column]


def with_residuals(tie: Tie, slots: list[Slot], learnt: np.ndarray) -> Tie:
    return replace(tie, residuals=np.quantile(tie.residuals_of(slots, learnt), RANKS).tolist())


def _factors(slot: Slot, periods: list[float]) -> list[Factor]:
    factors = [(slot.column, "number", 0.0)] if slot.warp else []
    factors += [(slot.column, wave, period) for period in periods for wave in ("cos", "sin")]
    return factors + [(slot.column, "is", level) for level in slot.levels if slot.has_choice]


def _tie(
    slots: list[Slot], learnt: np.ndarray, slot: Slot, known: list[Factor], is_wide: bool
) -> Tie | None:
    target = slot.warped(learnt[:, slot.column])
    linear = Inputs(slots, learnt, _numbers(known)).terms([[], *([each] for each in known)])
    chosen = _stepwise(linear, target, np.ones(len(target)))
    fitted = _least_squares(linear[chosen], target, np.ones(len(target))) @ linear[chosen]
    if fitted.var() <= _WORTH_FITTING * target.var():
        return None
    strongest = [known[index - 1] for index in chosen[1:]]
    numbers = _numbers([f for each in strongest for f in known if f[0] == each[0]])[:_MOST_NUMBERS]
    moments = _moments(Inputs(slots, learnt, numbers).with_gaps)
    inputs = Inputs(slots, learnt, numbers, moments)
    terms = _candidates(inputs, known, strongest, numbers, curved=not is_wide)
    matrix = inputs.terms(terms)
    centre, log_spread, spread_range = _robust_fit(matrix, target)
    left = np.abs(target - centre @ matrix).mean()
    share = _UNEXPLAINED_IF_WIDE if is_wide else _UNEXPLAINED
    if left > share * np.abs(target - np.median(target)).mean():
        return None
    used = np.flatnonzero((centre != 0) | (log_spread != 0))
    return Tie(
        slot=slot.column,
        terms=[terms[index] for index in used],
        centre=centre[used].tolist(),
        log_spread=log_spread[used].tolist(),
        spread_range=spread_range,
        numbers=numbers,
        moments=moments,
    )


def _numbers(factors: list[Factor]) -> list[int]:
    return list(dict.fromkeys(slot for slot, function, _ in factors if function == "number"))


def _moments(rows: np.ndarray) -> list[list[float]]:
    """Estimate second moments by expectation maximisation, if there are gaps to fill."""
    if not np.isnan(rows).any():
        return []
    moments = identity = np.eye(rows.shape[1])
    for _ in range(25):
        whole, unknown = filled(rows, moments)
        moments = whole.T @ whole / len(rows) + unknown + 1e-6 * identity
    return moments.tolist()


def _candidates(
    inputs: Inputs, known: list[Factor], strongest: list[Factor], numbers: list[int], curved: bool
) -> list[Term]:
    """Return the constant, the factors of the slots that matter, and their bends and products."""
    sources = {slot for slot, _, _ in strongest}
    plain = [f for f in known if f[0] in (numbers if f[1] == "number" else sources)]
    # A gap elsewhere can mean that this column's value, or a source's, is only a filler.
    gaps = sorted((f for f in known if np.isnan(f[2])), key=lambda f: f[0] not in sources)[:6]
    terms: list[Term] = [[], *([each] for each in dict.fromkeys(plain + gaps))]
    if not curved:
        return terms
    lines = [(slot, "number", 0.0) for slot in numbers]
    bends = [
        (line[0], "above", knot)
        for line in lines
        for knot in np.unique(np.quantile(inputs.factor(*line), np.arange(1, 8) / 8).round(2))
    ]
    others = [each for each in strongest if each[1] != "number"][:8]
    terms += [[bend] for bend in bends]
    terms += combinations_with_replacement(dict.fromkeys(lines + others + gaps), 2)
    return terms + list(product(bends[:28], others[:3]))


def _robust_fit(
    matrix: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Fit a centre and a spread in turn, with Student's t for the residuals.

    So the fit follows the rows that keep a rule closely, and is not drawn off by those that do not.
    """
    weights = equal = np.ones(len(target))
    for _ in range(3):
        chosen = _stepwise(matrix, target, weights)
        terms = matrix[chosen]
        centre = _least_squares(terms, target, weights)
        sizes = np.abs(target - centre @ terms)
        log_sizes = np.log(sizes + max(0.2 * np.median(sizes), _LEAST_SPREAD))
        spreading = _stepwise(matrix, log_sizes, equal, most=8)
        log_spread = _least_squares(matrix[spreading], log_sizes, equal)
        spread = np.exp(log_spread @ matrix[spreading])
        spread_range = np.quantile(spread, [0.02, 0.98]).tolist()
        for _ in range(4):
            weights = 1 / (4 * spread.clip(*spread_range) ** 2 + (target - centre @ terms) ** 2)
            centre = _least_squares(terms, target, weights)
    results = np.zeros((2, len(matrix)))
    results[0, chosen], results[1, spreading] = centre, log_spread
    return results[0], results[1], spread_range


def _least_squares(terms: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = terms * weights
    return np.linalg.lstsq(weighted @ terms.T, weighted @ target, rcond=1e-13)[0]


def _stepwise(
    matrix: np.ndarray, target: np.ndarray, weights: np.ndarray, most: int = _MOST_TERMS
) -> list[int]:
    """Start from the first row, a constant, and add the best term while it lowers the BIC."""
    count, roots = len(target), np.sqrt(weights)
    terms, left = matrix * roots, target * roots
    lengths = np.einsum("tr,tr->t", terms, terms)
    is_supported = np.count_nonzero(matrix, axis=1) >= _SUPPORT
    negligible = np.where(is_supported, 1e-8 * lengths, np.inf)
    # The best of many terms gains more by chance than one does.
    least_share = -np.expm1(-np.log(count * len(matrix)) / count)
    overlaps, basis, chosen = terms @ left, np.empty((0, count)), [0]
    while True:
        direction = terms[chosen[-1]] - (basis @ terms[chosen[-1]]) @ basis
        direction /= np.linalg.norm(direction)
        basis, along, step = np.vstack([basis, direction]), terms @ direction, direction @ left
        left, overlaps, lengths = (
            left - step * direction,
            overlaps - step * along,
            lengths - along**2,
        )
        gains = overlaps**2 / np.where(lengths > negligible, lengths, np.inf)
        if len(chosen) > most or gains.max() <= least_share * (left @ left) + 1e-12 * weights.sum():
            return chosen
        chosen.append(int(gains.argmax()))
