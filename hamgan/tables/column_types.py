"""The column types. Values are float64, with NaN for a gap (a missing value)."""

import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hamgan.sources.sheets.csv_numbers import is_number, parse_numbers
from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.support.errors import InputError
from hamgan.tables.dates import DAY, format_dates, parse_dates, to_datetimes, weekday

BOOLEANS = {"true": True, "false": False, "yes": True, "no": False}
_TEXT_TYPES = ("object", "str", "string", "category")


@dataclass(kw_only=True)
class Column:
    """The base class of the column types, which convert between values and text.

    Attributes:
        name: The column's name in the header.
        kind: The word for its type, as `fit` prints it and `types` takes it.
        gap: The text with which the file marks a missing value.
        has_gaps: Whether the column has missing values.
        dtype: The name of its pandas type, where the source had types.
    """

    name: str
    kind: str
    gap: str = ""
    has_gaps: bool = False
    dtype: str = ""

    def summary(self) -> str:
        raise NotImplementedError

    def value_of(self, given: object) -> float:
        """Return the value that a user's text, or a Python object, stands for."""
        raise NotImplementedError

    def snap(self, values: np.ndarray) -> np.ndarray:
        """Round to the nearest values that the column can hold."""
        return values

    def allows(self, values: np.ndarray) -> np.ndarray:
        return ~np.isnan(values) | self.has_gaps

    def texts(self, values: np.ndarray) -> list[str]:
        """Format the values as the file does."""
        there = ~np.isnan(values)
        texts = np.full(len(values), self.gap, object)
        texts[there] = self._format(values[there])
        return texts.tolist()

    def is_numeric(self) -> bool:
        """Return whether its cells can be read as numbers, as codes and identifiers often can."""
        return False

    def numbers(self, values: np.ndarray) -> np.ndarray:
        return np.array(parse_numbers(self.texts(values), "."))

    def series(self, values: np.ndarray) -> Any:
        """Return a pandas Series with the source's own dtype, or else the natural one."""
        import pandas as pd

        if self.dtype.startswith("category of "):
            plain = replace(self, dtype=self.dtype.removeprefix("category of "))
            return plain.series(values).astype("category")
        if self.dtype.partition("[")[0] in _TEXT_TYPES:
            texts = pd.Series(self.texts(values))
            return texts.mask(np.isnan(values) & (not self.gap)).astype(self.dtype)
        typed = self._typed(values)
        if self.dtype.startswith("datetime64") and "," in self.dtype:
            zone = self.dtype.partition(", ")[2].removesuffix("]")
            typed = typed.dt.tz_localize(zone, np.zeros(len(typed), bool), "shift_forward")
        if self.dtype == "date":
            return typed.dt.date
        try:
            return typed.astype(pd.api.types.pandas_dtype(self.dtype)) if self.dtype else typed
        except (TypeError, ValueError, NotImplementedError):  # such as intervals
            return typed

    def _format(self, values: np.ndarray) -> list[str]:
        raise NotImplementedError

    def _typed(self, values: np.ndarray) -> Any:
        return self._text_series(values)

    def _text_series(self, values: np.ndarray) -> Any:
        import pandas as pd

        return pd.Series(self.texts(values)).mask(np.isnan(values))


@dataclass(kw_only=True)
class Category(Column):
    """Categories, codes and booleans. A value is an index into `names`."""

    names: list[str]

    def summary(self) -> str:
        shown = ", ".join(map(tidy_name, self.names[:4]))
        return f"{len(self.names)}: {shown:.44}{'…' * (len(self.names) > 4 or len(shown) > 44)}"

    def value_of(self, given: object) -> float:
        text = str(given)
        if text in self.names:
            return self.names.index(text)
        for same in tidy_name, self._loosely:
            if len(found := [k for k, n in enumerate(self.names) if same(n) == same(text)]) == 1:
                return found[0]
        names = ", ".join(self.names[:20]) + (", …" if len(self.names) > 20 else "")
        raise InputError(f"{self.name} is never {text!r:.60}. Choose one of {names}.")

    def is_numeric(self) -> bool:
        return all(is_number(name, ".") for name in self.names)

    def _loosely(self, text: str) -> object:
        if self.kind == "boolean":
            return BOOLEANS.get(text.lower())
        return float(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*)?", text) else text.lower()

    def _format(self, values: np.ndarray) -> list[str]:
        return np.array(self.names, object)[values.astype(int)].tolist()

    def _typed(self, values: np.ndarray) -> Any:
        texts = self._text_series(values)
        if self.names and {name.lower() for name in self.names} <= {"true", "false"}:
            truth = texts.map({name: name.lower() == "true" for name in self.names})
            return truth.astype("boolean" if self.has_gaps else bool)
        return texts


@dataclass(kw_only=True)
class Ordered(Column):
    """Values from `low` to `high`, a whole number of `step`s apart unless that is 0."""

    low: float
    high: float
    step: float
    decimals: int

    def summary(self) -> str:
        return " to ".join(self._format(np.array([self.low, self.high])))

    def snap(self, values: np.ndarray) -> np.ndarray:
        if not self.step:
            return values
        steps = np.round((values - self.low) / self.step)
        return np.round(self.low + steps * self.step, self.decimals) + 0.0

    def allows(self, values: np.ndarray) -> np.ndarray:
        return super().allows(values) & ~(values < self.low) & ~(values > self.high)


@dataclass(kw_only=True)
class Number(Ordered):
    """Numbers, which are written with between `fewest_decimals` and `decimals` places."""

    fewest_decimals: int = 0
    decimal: str = "."
    thousands: str = ""
    prefix: str = ""
    suffix: str = ""

    def value_of(self, given: object) -> float:
        text = str(given).removeprefix(self.prefix).removesuffix(self.suffix)
        for decimal in (self.decimal, ".") if isinstance(given, str) else ".":
            if np.isfinite(value := parse_numbers([text], decimal)[0]):
                return value
        raise InputError(f"{self.name} holds numbers, and {given!r:.60} is none.")

    def is_numeric(self) -> bool:
        return True

    def numbers(self, values: np.ndarray) -> np.ndarray:
        return values

    def _format(self, values: np.ndarray) -> list[str]:
        marks = str.maketrans({".": self.decimal, ",": self.thousands})
        spare = self.decimals - self.fewest_decimals
        texts = []
        for value in values.tolist():
            text = f"{abs(value):,.{self.decimals}f}" if self.step else repr(abs(value))
            if self.step and spare:
                text = (text[:-spare] + text[-spare:].rstrip("0")).removesuffix(".")
            texts.append("-" * (value < 0) + self.prefix + text.translate(marks) + self.suffix)
        return texts

    def _typed(self, values: np.ndarray) -> Any:
        import pandas as pd

        if self.decimals or not self.step:
            return pd.Series(values)
        return pd.Series(values).astype("Int64" if self.has_gaps else "int64")


@dataclass(kw_only=True)
class Moment(Ordered):
    """Dates and times, in seconds since 1970.

    Attributes:
        format: The strftime format.
        monthly: It is "first" or "last" if every date is that day of its month.
        weekdays: The days that occur, from Monday as 0, where some never do.
    """

    format: str
    monthly: str = ""
    weekdays: list[int] = field(default_factory=list)

    def value_of(self, given: object) -> float:
        for pattern in self.format, "ISO8601":
            if np.isfinite(value := parse_dates([str(given)], pattern)[0]):
                return value
        example = self._format(np.array([self.low]))[0]
        raise InputError(f"{self.name} is written like {example}, and {given!r:.60} is not.")

    def is_numeric(self) -> bool:
        return self.format == "%Y%m%d"

    def snap(self, values: np.ndarray) -> np.ndarray:
        if not self.monthly:
            return super().snap(values)
        months = to_datetimes(values + 15 * DAY).astype("datetime64[M]")
        firsts = months.astype("datetime64[s]").astype(float)
        return np.where(np.isnan(values), np.nan, firsts - DAY * (self.monthly == "last"))

    def allows(self, values: np.ndarray) -> np.ndarray:
        on_a_usual_day = np.isin(weekday(values), self.weekdays or range(7)) | np.isnan(values)
        return super().allows(values) & on_a_usual_day

    def _format(self, values: np.ndarray) -> list[str]:
        return format_dates(values, self.format, self.decimals)

    def _typed(self, values: np.ndarray) -> Any:
        import pandas as pd

        if self.kind == "time" or (self.is_numeric() and "int" in self.dtype.lower()):
            return self._text_series(values)
        return pd.Series(to_datetimes(values))


@dataclass(kw_only=True)
class Fresh(Column):
    """Identifiers and free text. The model learns only where the gaps are.

    Rows are numbered from `start`, which is past every such number in the data.
    """

    prefix: str = ""
    suffix: str = ""
    start: int = 1
    digits: int = 1

    def summary(self) -> str:
        return f"made anew: {', '.join(self._format(np.zeros(2)))}, …"

    def value_of(self, given: object) -> float:
        raise InputError(f"{self.name} is made anew for each row, so it cannot be fixed.")

    def is_numeric(self) -> bool:
        return not self.prefix

    def _format(self, values: np.ndarray) -> list[str]:
        numbers = range(self.start, self.start + len(values))
        return [f"{self.prefix}{number:0{self.digits}}{self.suffix}" for number in numbers]

    def series(self, values: np.ndarray) -> Any:
        texts = self._text_series(values)
        is_text = self.prefix or self.suffix or self.dtype.partition("[")[0] in _TEXT_TYPES
        if is_text or self.digits > 1 or self.start > 2**62:
            return texts
        # Not the source's own type, which may be too narrow for the new numbers.
        return texts.astype("Int64" if self.has_gaps else "int64")


#: Stored files hold these names, so they stay when a class is renamed.
_STORED = {"category": Category, "number": Number, "moment": Moment, "fresh": Fresh}


def stored_column(column: Column) -> dict[str, Any]:
    return asdict(column) | {"type": next(k for k, v in _STORED.items() if v is type(column))}


def restored_column(stored: dict[str, Any]) -> Column:
    fields = dict(stored)
    return _STORED[fields.pop("type")](**fields)
