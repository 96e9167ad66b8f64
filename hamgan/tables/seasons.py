"""Splits a date into its year, its season and its weekday, where other columns follow those."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from hamgan.tables.column_types import Column, Moment
from hamgan.tables.dates import DAY, to_datetimes, weekday
from hamgan.tables.pairs import KINDS, binned
from hamgan.tables.slots import Slot
from hamgan.tables.ties import Tie

YEAR = 365.2425 * DAY
_BY_CHANCE = 1e-3  # how often a table with no seasons, or no week, is taken to have them
_MOST_ROWS, _MOST_COLUMNS = 20_000, 100


def has_seasons(columns: list[Column], values: np.ndarray, index: int) -> bool:
    """Within one year or so, the date itself tells the season."""
    column, seconds = columns[index], values[:, index]
    assert isinstance(column, Moment)
    if column.high - column.low < 1.2 * YEAR:
        return False
    return _matters(columns, values, index, np.floor(seconds % YEAR / YEAR * 6))


def has_weeks(columns: list[Column], values: np.ndarray, index: int) -> bool:
    """A date is moved by up to three days to its weekday, which must not blur anything else."""
    days = np.floor(values[:, index] / DAY)
    present = days[~np.isnan(days)]
    dates = to_datetimes(present * DAY)
    in_month = (dates - dates.astype("datetime64[M]")).astype("timedelta64[D]").astype(int)
    if len(np.unique(present)) < 14 or np.bincount(in_month).max() > 0.15 * len(present):
        return False
    counts = np.bincount(weekday(present * DAY).astype(int), minlength=7)
    is_uneven = chdtrc(6, 7 * counts.var() / counts.mean()) < _BY_CHANCE
    return is_uneven or _matters(columns, values, index, weekday(days * DAY))


def _matters(columns: list[Column], values: np.ndarray, index: int, parts: np.ndarray) -> bool:
    """Return whether any other column depends on these parts of a date, by χ² tests."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(parts)))[:_MOST_ROWS]
    others = [k for k in range(len(columns)) if k != index][:_MOST_COLUMNS]
    for codes in binned([columns[k] for k in others], values[rows][:, others])[0].T:
        counts = np.zeros((7, KINDS))
        np.add.at(counts, (parts[rows].astype(int), codes), 1)
        counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(rows)
        freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        chance = chdtrc(freedom, ((counts - expected) ** 2 / expected).sum()) if freedom else 1
        if chance * len(others) < _BY_CHANCE:
            return True
    return False


def new_year(seconds: np.ndarray) -> np.ndarray:
    """Return the start of each date's year, in seconds."""
    return to_datetimes(seconds).astype("datetime64[Y]").astype("datetime64[s]").astype(float)


@dataclass(kw_only=True)
class Season(Tie):
    """A date is the start of its year, which has a slot of its own, plus the day in that year.

    Attributes:
        unit: The number of seconds in one unit of the date's slot.
    """

    unit: float

    @classmethod
    def of(cls, slot: int, year: int, unit: float) -> "Season":
        none: dict = {"terms": [], "centre": [], "log_spread": [], "spread_range": []}
        return cls(slot=slot, numbers=[year], unit=unit, **none)

    def expected(self, slots: list[Slot], learnt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = new_year(learnt[:, self.numbers[0]] + YEAR / 2) / self.unit
        return slots[self.slot].warped(start), np.ones(len(learnt))


def on_weekday(seconds: np.ndarray, wanted: np.ndarray, column: Column) -> np.ndarray:
    """Move each date to the nearest with the wanted weekday, within the column's range."""
    assert isinstance(column, Moment)
    seconds = column.snap(seconds)
    moved = seconds + DAY * ((wanted - weekday(seconds) + 3) % 7 - 3)
    return moved + 7 * DAY * ((moved < column.low) * 1 - (moved > column.high))
