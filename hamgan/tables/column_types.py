"""The column types. Values are float64, with NaN for a gap (a missing value)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from random import Random
from typing import Any, cast

import numpy as np

from hamgan.sources.sheets.cells import Storage
from hamgan.sources.sheets.csv_numbers import is_number, parse_numbers
from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.support.errors import InputError
from hamgan.tables.date_forms import DateForm, read_iso
from hamgan.tables.dates import DAY, to_datetimes, weekday
from hamgan.tables.invention import ACCOUNT_ROLES, NAME_ROLES, Person, Recipe, invent_people
from hamgan.tables.number_forms import NumberForm
from hamgan.tables.spelling import Spelling

BOOLEANS = dict.fromkeys(["true", "yes", "t", "y", "on", "ja", "wahr", "oui", "vrai", "sí"], True)
BOOLEANS |= dict.fromkeys(["false", "no", "f", "n", "off", "nein", "falsch", "non", "faux"], False)


@dataclass(kw_only=True)
class Column:
    """The base class of the column types, which convert between values and text.

    Attributes:
        name: The column's name in the header.
        kind: The word for its type, as `fit` prints it and `types` takes it.
        gap: The text with which the file marks a missing value.
        has_gaps: Whether the column has missing values.
        storage: How a source that has types held it.
    """

    name: str
    kind: str
    gap: str = ""
    has_gaps: bool = False
    storage: Storage = field(default_factory=Storage)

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

    def natural(self, values: np.ndarray) -> Any:
        """Return a pandas Series of the type that suits the column, whatever its source had."""
        import pandas as pd

        return pd.Series(self.texts(values)).mask(np.isnan(values))

    def _format(self, values: np.ndarray) -> list[str]:
        raise NotImplementedError


Typed = tuple[Column, np.ndarray]


@dataclass(kw_only=True)
class Category(Column):
    """Categories, codes and booleans. A value is an index into `names`."""

    names: list[str]

    def summary(self) -> str:
        shown = ", ".join(map(tidy_name, self.names[:4]))
        return f"{len(self.names)}: {shown:.44}{'…' * (len(self.names) > 4 or len(shown) > 44)}"

    def value_of(self, given: object) -> float:
        if (index := self.index_of(str(given))) is None:
            names = ", ".join(self.names[:20]) + (", …" if len(self.names) > 20 else "")
            raise InputError(f"{self.name} is never {str(given)!r:.60}. Choose one of {names}.")
        return index

    def index_of(self, text: str) -> int | None:
        """Find a name, also TRUE for True or 1.0 for 1, unless several are meant."""
        found = (self._indices.get(key, []) for key in self._keys(text))
        return next((indices[0] for indices in found if len(indices) == 1), None)

    def is_numeric(self) -> bool:
        return all(is_number(name, ".") for name in self.names)

    def natural(self, values: np.ndarray) -> Any:
        texts = super().natural(values)
        if self.names and all(name.lower() in ("true", "false") for name in self.names):
            truth = texts.map({name: name.lower() == "true" for name in self.names})
            return truth.astype("boolean" if self.has_gaps else bool)
        return texts

    @cached_property
    def _indices(self) -> dict[tuple[int, object], list[int]]:
        indices: dict[tuple[int, object], list[int]] = {}
        for index, name in enumerate(self.names):
            for key in self._keys(name):
                indices.setdefault(key, []).append(index)
        return indices

    def _keys(self, text: str) -> list[tuple[int, object]]:
        """Return what a name is known by, from the strictest to the loosest."""
        is_plain = re.fullmatch(r"-?(0|[1-9]\d*)(\.\d*)?", text)
        loose: object = float(text) if is_plain else text.lower()
        loose = BOOLEANS.get(text.lower(), loose) if self.kind == "boolean" else loose
        return list(enumerate([text, tidy_name(text), loose]))

    def _format(self, values: np.ndarray) -> list[str]:
        return np.array(self.names, object)[values.astype(int)].tolist()


@dataclass(kw_only=True)
class Ordered(Column):
    """Values from `low` to `high`, a whole number of `step`s apart unless that is 0."""

    low: float
    high: float
    step: float
    decimals: int
    spelling: Spelling = field(default_factory=lambda: Spelling([NumberForm()]))

    def summary(self) -> str:
        return " to ".join(self._format(np.array([self.low, self.high])))

    def read(self, cells: Sequence[str]) -> np.ndarray:
        """Read cells in the column's own spelling, or else as Python writes such values."""
        values = self.spelling.read(cells)
        if left := np.flatnonzero(np.isnan(values)).tolist():
            values[left] = self._read_plain([cells[index] for index in left])
        return values

    def value_of(self, given: object) -> float:
        read = self.read if isinstance(given, str) else self._read_plain
        if np.isfinite(value := read([str(given)])[0]):
            return float(value)
        if self.kind in ("number", "whole"):
            raise InputError(f"{self.name} holds numbers, and {given!r:.60} is none.")
        example = self._format(np.array([self.low]))[0]
        raise InputError(f"{self.name} is written like {example}, and {given!r:.60} is not.")

    def snap(self, values: np.ndarray) -> np.ndarray:
        if not self.step:
            return values
        steps = np.round((values - self.low) / self.step)
        return np.round(self.low + steps * self.step, self.decimals) + 0.0

    def allows(self, values: np.ndarray) -> np.ndarray:
        return super().allows(values) & ~(values < self.low) & ~(values > self.high)

    def _read_plain(self, cells: Sequence[str]) -> np.ndarray:
        raise NotImplementedError

    def _format(self, values: np.ndarray) -> list[str]:
        return self.spelling.write(values)


@dataclass(kw_only=True)
class Number(Ordered):
    """Numbers, and durations in seconds."""

    def is_numeric(self) -> bool:
        return self.kind != "duration"

    def numbers(self, values: np.ndarray) -> np.ndarray:
        return values

    def natural(self, values: np.ndarray) -> Any:
        import pandas as pd

        if self.kind == "duration":
            return pd.Series(to_datetimes(values) - np.datetime64(0, "us"))
        if self.decimals or not self.step:
            return pd.Series(values)
        return pd.Series(values).astype("Int64" if self.has_gaps else "int64")

    def _read_plain(self, cells: Sequence[str]) -> np.ndarray:
        if self.kind == "duration":
            return self.spelling.read(cells)
        return np.array(parse_numbers(cells, "."))


@dataclass(kw_only=True)
class Moment(Ordered):
    """Dates and times, in seconds since 1970.

    Attributes:
        monthly: It is "first" or "last" if every date is that day of its month.
        weekdays: The days that occur, from Monday as 0, where some never do.
        zone: The time zone whose offsets are written after the times, if there is one.
    """

    monthly: str = ""
    weekdays: list[int] = field(default_factory=list)
    zone: str = ""

    @property
    def form(self) -> DateForm:
        return cast(DateForm, self.spelling.forms[0])

    def is_numeric(self) -> bool:
        return bool(re.fullmatch("(%[YmdHMS])+", self.form.pattern))

    def snap(self, values: np.ndarray) -> np.ndarray:
        if not self.monthly:
            return super().snap(values)
        months = to_datetimes(values + 15 * DAY).astype("datetime64[M]")
        firsts = months.astype("datetime64[s]").astype(float)
        return np.where(np.isnan(values), np.nan, firsts - DAY * (self.monthly == "last"))

    def allows(self, values: np.ndarray) -> np.ndarray:
        on_a_usual_day = np.isin(weekday(values), self.weekdays or range(7)) | np.isnan(values)
        return super().allows(values) & on_a_usual_day

    def natural(self, values: np.ndarray) -> Any:
        import pandas as pd

        return super().natural(values) if self.kind == "time" else pd.Series(to_datetimes(values))

    def _read_plain(self, cells: Sequence[str]) -> np.ndarray:
        return read_iso(cells, to_utc="%z" in self.form.pattern)

    def _format(self, values: np.ndarray) -> list[str]:
        if not self.zone:
            return super()._format(values)
        moments = self.natural(values).dt.tz_localize(
            self.zone, np.zeros(len(values), bool), "shift_forward"
        )
        return [moment.isoformat(" ") for moment in moments]


@dataclass(kw_only=True)
class Recurrence:
    """How the same identifiers or people come again. Columns are named by their indices.

    Attributes:
        turn: Its place in the order in which rows are dealt.
        same_as: An earlier column that it goes with one to one. The rest is then unused.
        sizes: Typical numbers of rows with one value, in a table of `rows`.
        fixed: The columns in which those rows agree.
    """

    turn: int
    same_as: int | None = None
    sizes: list[int] = field(default_factory=list)
    rows: int = 1
    fixed: list[int] = field(default_factory=list)


@dataclass(kw_only=True)
class Fresh(Column):
    """Identifiers, people and free text. The model learns only where the gaps are.

    Without a `recipe`, cells are numbered from `start`, past every such number in the data.

    Attributes:
        person: The index of the first column of the name that its cells are made from.
        sex: In that column, the index of the one that says which first names suit a row.
    """

    prefix: str = ""
    suffix: str = ""
    start: int = 1
    digits: int = 1
    recipe: Recipe | None = None
    recurrence: Recurrence | None = None
    person: int | None = None
    sex: int | None = None

    @property
    def role(self) -> str:
        return self.recipe.role if self.recipe else ""

    @property
    def is_placeholder(self) -> bool:
        return self.recipe is None and self.prefix == f"{self.name}_"

    def summary(self) -> str:
        return f"made anew: {', '.join(self._format(np.zeros(2))):.80}, …"

    def value_of(self, given: object) -> float:
        raise InputError(f"{self.name} is made anew for each row, so it cannot be fixed.")

    def is_numeric(self) -> bool:
        if self.recipe is None:
            return not self.prefix
        return all(re.fullmatch(r"[][\d]+", "".join(each)) for each in self.recipe.templates)

    def cells(self, people: Sequence[Person | None], random: Random, used: set[str]) -> list[str]:
        """Return a new cell for each of `people`, who are None unless its cells bear names."""
        if self.recipe is not None:
            return self.recipe.cells(people, random, used)
        numbers = range(self.start, self.start + len(people))
        return [f"{self.prefix}{number:0{self.digits}}{self.suffix}" for number in numbers]

    def dtype_for(self, cells: list[str]) -> str:
        """Return the source's type, or a wider one where the new numbers need it."""
        dtype = self.storage.dtype
        are_whole = all(re.fullmatch(r"[1-9]\d{0,17}", cell) for cell in cells)
        if bits := re.fullmatch(r"(?i)u?int(\d+)", dtype):
            if are_whole and max(map(int, cells), default=0) < 2 ** (int(bits[1]) - 1):
                return dtype
        elif dtype or self.role or not are_whole or self._has_leading_zeros():
            return dtype
        return "" if not are_whole else "Int64" if self.has_gaps else "int64"

    def _has_leading_zeros(self) -> bool:
        templates = self.recipe.templates if self.recipe else []
        return self.digits > 1 or any("0" in template[0] for template in templates)

    def _format(self, values: np.ndarray) -> list[str]:
        random = Random(self.name)
        people: Sequence[Person | None] = [None] * len(values)
        if self.recipe and self.role in NAME_ROLES + ACCOUNT_ROLES:
            people = invent_people([self.recipe], [""] * len(values), random)
        return self.cells(people, random, set())
