"""The ways to spell a duration, whose value is in seconds."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hamgan.tables.spelling import Form, one_of_each_shape, trimmed

_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_WORDS = {"d": "d|days?", "h": "h|hrs?|hours?", "m": "m|mins?|minutes?", "s": "s|secs?|seconds?"}
_NAMED = "".join(
    rf"(?:(?P<{unit}>\d+{fraction}) ?(?:{words})(?:, | |T)?)?"
    for (unit, words), fraction in zip(_WORDS.items(), ["", "", "", r"(?:\.\d+)?"], strict=True)
)
#: 1h 30m and PT1H30M; 26:10:05, 3:45 and 2 days 01:02:03.
_SHAPES = (
    re.compile(rf"-?(?:PT?)?{_NAMED}", re.IGNORECASE),
    re.compile(
        r"-?(?:(?P<d>\d+) ?(?:d|days?),? \+?)?(?:(?P<h>\d+):(?=[0-5]\d:))?"
        r"(?P<m>\d+):(?P<s>[0-5]\d(?:\.\d+)?)"
    ),
)


@dataclass(frozen=True, kw_only=True)
class DurationForm(Form):
    """Days, hours, minutes and seconds. The first that the pattern has takes all above it.

    Attributes:
        pattern: The text, with fields such as %h, or %2h for two digits.
        places: The decimal places of the seconds.
    """

    pattern: str = "%h:%2m:%2s"
    places: int = 0
    trim: str = ""

    def read(self, cells: Sequence[str]) -> np.ndarray:
        return np.array([_seconds(cell) for cell in cells], float)

    def write(self, values: np.ndarray) -> list[str]:
        return trimmed([self._text(value) for value in values.tolist()], self.trim)

    def _text(self, value: float) -> str:
        # As Python writes it, only the days of -1 day, 23:00:00 are negative.
        has_minus = value < 0 and not ("%d" in self.pattern and ":" in self.pattern)
        left = round((-value if has_minus else value) * 10**self.places)

        def field(found: re.Match[str]) -> str:
            nonlocal left
            count, left = divmod(left, _SECONDS[found[2]] * 10**self.places)
            fraction = f".{left:0{self.places}}" if found[2] == "s" and self.places else ""
            return str(count).zfill(int(found[1] or 0)) + fraction

        return "-" * has_minus + re.sub("%(2?)([dhms])", field, self.pattern)


def duration_writers(cells: list[str]) -> Iterator[DurationForm]:
    """Yield the forms that the cells may have, those with the most parts first."""
    examples = sorted((cells[k] for k in one_of_each_shape(cells)), key=len, reverse=True)
    for parts in filter(None, map(_parts, examples)):
        units = [unit for unit in _SECONDS if parts[unit]]
        places = len((parts["s"] or "").partition(".")[2])
        for padded in range(len(units) + 1):  # the parts from this one on have two digits
            pattern = parts.string
            for index, unit in reversed(list(enumerate(units))):
                field = f"%{'2' * (index >= padded and unit != 'd')}{unit}"
                pattern = pattern[: parts.start(unit)] + field + pattern[parts.end(unit) :]
            form = DurationForm(pattern=pattern.removeprefix("-"), places=places)
            yield from (replace(form, trim=t) for t in ("", "fraction", "trailing zeros", "parts"))


def _parts(cell: str) -> re.Match[str] | None:
    return next((p for shape in _SHAPES if (p := shape.fullmatch(cell)) and p.lastindex), None)


def _seconds(cell: str) -> float:
    if (parts := _parts(cell)) is None:
        return np.nan
    days, *rest = (float(parts[unit] or 0) * size for unit, size in _SECONDS.items())
    if not cell.startswith("-"):
        return days + sum(rest)
    return sum(rest) - days if days and ":" in cell else -days - sum(rest)
