"""Finds how a column is spelt, by writing its real values back.

Numbers, dates and durations each propose forms from the shapes of a few cells. A form is kept
only where it writes the very cell that was read. Several forms may share a column if each has its
own ranges of values, as $900K and $1.2M do, or the offsets of summer and winter.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

_PROBED = 200  # cells, on which every form is tried
_MOST_FORMS, _MOST_RANGES = 8, 200
_NINES = str.maketrans("012345678", "9" * 9)
#: What programs leave out where it is zero. What a group captures stays.
TRIMS = {
    "leading zero": re.compile(r"(?<![\d.,])0(?=[.,]\d)"),
    "fraction": re.compile(r"(?<=:\d\d)[.,]0+(?!\d)"),
    "trailing zeros": re.compile(r"(?<=:\d\d)(?:[.,]0+|([.,]\d*[1-9])0+)(?!\d)"),
    "midnight": re.compile(r"[ T]0?0:00(?::00)?(?:[.,]0+)?$"),
    "parts": re.compile(r"(?<![\d.])0+ ?[A-Za-z]+,? ?(?=\d)|(?<=[A-Za-z]),? ?0+ ?[A-Za-z]+"),
}


@dataclass(frozen=True, kw_only=True)
class Form:
    """One way to spell values. It reads leniently, and writes in one way."""

    #: Where one form gives way to another, the bound is a multiple of the first of these that fits.
    ROUND: ClassVar[Sequence[float]] = (86_400, 3600, 60, 1)

    def read(self, cells: Sequence[str]) -> np.ndarray:
        """Return the values, with NaN for a cell that does not fit."""
        raise NotImplementedError

    def write(self, values: np.ndarray) -> list[str]:
        raise NotImplementedError


@dataclass
class Spelling:
    """The forms of one column.

    Attributes:
        forms: The form that writes each range of values, and then any that only read.
        bounds: Where each range but the first begins.
    """

    forms: list[Form]
    bounds: list[float] = field(default_factory=list)

    @classmethod
    def fitted(
        cls, readers: list[Form], writers: Iterable[Form], cells: list[str], values: np.ndarray
    ) -> "Spelling":
        """Choose the `writers` that give these cells back. Of equals, the first is taken."""
        order = np.argsort(values, kind="stable")
        texts, values = np.array(cells, object)[order], values[order]
        probe = [*range(0, len(texts), len(texts) // _PROBED + 1), *one_of_each_shape(texts)]
        forms = _fewest_forms(writers, texts[probe], values[probe])
        bounds: list[float] = []
        if len(forms) > 1:
            fits = np.array([texts == np.array(form.write(values), object) for form in forms])
            runs = _runs(fits) or [(0, _most_faithful(forms, fits, values))]
            bounds = [_round_between(values[k - 1], values[k], forms[0].ROUND) for k, _ in runs[1:]]
            forms = [forms[index] for _, index in runs]
        return cls([*forms, *(form for form in readers if form not in forms)], bounds)

    @property
    def writers(self) -> list[Form]:
        return list(dict.fromkeys(self.forms[: len(self.bounds) + 1]))

    def read(self, cells: Sequence[str]) -> np.ndarray:
        texts, values = np.array(cells, object), np.full(len(cells), np.nan)
        for form in dict.fromkeys(self.forms):
            if (left := np.isnan(values)).any():
                values[left] = form.read(texts[left].tolist())
        return values

    def write(self, values: np.ndarray) -> list[str]:
        texts, ranges = np.empty(len(values), object), np.searchsorted(self.bounds, values, "right")
        for index in np.unique(ranges):
            texts[ranges == index] = self.forms[index].write(values[ranges == index])
        return texts.tolist()


def trimmed(texts: list[str], trim: str) -> list[str]:
    if not trim:
        return texts
    return [TRIMS[trim].sub(lambda found: "".join(found.groups("")), text) for text in texts]


def one_of_each_shape(cells: Iterable[str], most: int = 300) -> list[int]:
    """Return the indices of cells that differ in more than their digits."""
    firsts: dict[str, int] = {}
    for index, cell in enumerate(cells):
        firsts.setdefault(cell.translate(_NINES), index)
        if len(firsts) == most:
            break
    return list(firsts.values())


def _fewest_forms(writers: Iterable[Form], texts: np.ndarray, values: np.ndarray) -> list[Form]:
    """Return the form that gives most cells back, then the best for the others, and so on."""
    fits: dict[Form, np.ndarray] = {}
    for form in writers:
        if form not in fits:
            fits[form] = texts == np.array(form.write(values), object)
            if fits[form].all():
                return [form]
    forms: list[Form] = []
    left = np.ones(len(texts), bool)
    for _ in range(_MOST_FORMS):
        best = max(fits, key=lambda form: (fits[form] & left).sum())
        if forms and not (fits[best] & left).any():
            break
        forms.append(best)
        left &= ~fits[best]
    return forms


def _runs(fits: np.ndarray) -> list[tuple[int, int]]:
    """Return the start and the form of each run of cells; none if forms are mixed at random."""
    count = fits.shape[1]
    misses = [np.r_[np.flatnonzero(~each & fits.any(axis=0)), count] for each in fits]
    runs, start = [], 0
    for _ in range(min(len(fits) + 1 + count // 10, _MOST_RANGES)):
        ends = [int(each[each.searchsorted(start)]) for each in misses]
        runs.append((start, int(np.argmax(ends))))
        if (start := max(ends)) == count:
            return runs
    return []


def _most_faithful(forms: list[Form], fits: np.ndarray, values: np.ndarray) -> int:
    """Return the index of the commonest form among those that round the fewest values."""
    some = values[:: len(values) // _PROBED + 1]
    kept = [np.isclose(form.read(form.write(some)), some, rtol=1e-12).sum() for form in forms]
    return max(range(len(forms)), key=lambda k: (kept[k], fits[k].sum()))


def _round_between(below: float, above: float, units: Sequence[float]) -> float:
    """Return a round number that is more than `below`, and at most `above`."""
    multiples = (above // unit * unit for unit in units)
    return float(next((each for each in multiples if below < each <= above), above))
