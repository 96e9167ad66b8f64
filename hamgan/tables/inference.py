"""Decides each column's type from its cells."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Cells, Sheet
from hamgan.sources.sheets.csv_file import detect_decimal
from hamgan.sources.sheets.csv_numbers import (
    UNITS,
    is_missing,
    is_number,
    parse_numbers,
    without_unit,
)
from hamgan.sources.sheets.numeric_table import find_column
from hamgan.support.errors import InputError
from hamgan.support.progress import progress_bar
from hamgan.tables.column_types import BOOLEANS, Category, Column, Fresh, Moment, Number
from hamgan.tables.dates import (
    DAY,
    as_written,
    candidate_formats,
    parse_dates,
    to_datetimes,
    weekday,
)

log = logging.getLogger(__name__)

KINDS = ("number", "whole", "category", "boolean", "code", "date", "time", "identifier", "text")
#: With this share of numbers or dates in a column, its other cells are taken for typos.
_MOSTLY = 0.8
_CODE = re.compile(r"0\d+|\+?\d{16,}")
_KEY_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid|key|ssn|iban|phone|index))$|[a-z](Id|ID)$")
_CODE_NAME = re.compile(r"(?i)(^|[\W_])(zip|zip_?code|post_?code|plz|code)$")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")

Typed = tuple[Column, np.ndarray]


def infer_columns(sheet: Sheet, types: Mapping[str, str]) -> tuple[list[Column], np.ndarray]:
    """Return the columns and a matrix of their values. `types` overrides the inferred types."""
    names = [cells.name for cells in sheet.columns]
    asked = {find_column(names, name, sheet.origin): kind for name, kind in types.items()}
    for index, kind in asked.items():
        if kind not in KINDS and "%" not in str(kind):
            raise InputError(
                f"--data.types: {names[index]} cannot be {kind!r}. Choose from {', '.join(KINDS)} "
                "and skip, or give the format of its dates, such as '%d/%m/%Y'."
            )
    numeric = [c for k, c in enumerate(sheet.columns) if asked.get(k, "number") in KINDS[:2]]
    number_cells = _number_cells(sheet, numeric)
    decimal = sheet.decimal or detect_decimal(number_cells, sheet.delimiter, sheet.origin)
    columns, values = [], np.empty((len(sheet.columns[0].codes), len(names)), order="F")
    shown = progress_bar(
        iterable=sheet.columns, desc="Reading", unit="column", delay=3, leave=False
    )
    for index, cells in enumerate(shown):
        column, each = _Reader(sheet, cells, decimal).read(asked.get(index))
        values[:, index] = each[cells.codes]
        columns.append(column)
    return columns, values


def _number_cells(sheet: Sheet, columns: list[Cells]) -> Iterator[tuple[int, str]]:
    """Only a column of numbers has a say in the decimal mark."""
    for cells in columns:
        some = [without_unit(cell) for cell in cells.spellings[:200] if not is_missing(cell)]
        if sum(map(is_number, some)) >= _MOSTLY * len(some):
            rows = np.unique(cells.codes, return_index=True)[1]
            yield from zip(map(sheet.line, rows), map(without_unit, cells.spellings), strict=True)


class _Reader:
    """Reads one column. Its methods give the type, and a value for each spelling."""

    def __init__(self, sheet: Sheet, cells: Cells, decimal: str) -> None:
        self.sheet, self.cells, self.decimal = sheet, cells, decimal
        self.counts = cells.counts()
        self.spellings = np.array(cells.spellings, object)
        self.missing = np.array([is_missing(cell) for cell in cells.spellings])
        self.filled: list[str] = self.spellings[~self.missing].tolist()
        self.size = int(self.counts[~self.missing].sum())

    def read(self, kind: str | None) -> Typed:
        if kind in ("identifier", "text"):
            return self._fresh(kind)
        if kind in ("category", "boolean", "code") or not self.filled:
            return self._category(kind or "category")
        if kind in ("number", "whole"):
            return self._number(self._numbers(), kind == "whole")
        if kind is None:
            return self._inferred()
        found = self._moment([kind] if "%" in kind else candidate_formats(self.filled), 0)
        if found is None:
            raise self._error(~self.missing, "is no date in a known format", "'%d/%m/%Y'")
        return found

    def _inferred(self) -> Typed:
        name, filled = self.cells.name, self.filled
        if self.cells.dtype.startswith("category"):
            return self._fresh("text") if self._nearly_unique() else self._category("category")
        if {cell.lower() for cell in filled} <= BOOLEANS.keys():
            return self._category("boolean")
        numbers = self._numbers()
        is_read = np.isfinite(numbers)
        digits = all(map(str.isdecimal, filled))
        if all(map(_COMPACT_DATE.fullmatch, filled)) and (dates := self._moment(["%Y%m%d"], 1)):
            return dates
        if self._is_identifier(numbers[is_read], digits):
            return self._fresh("identifier")
        named = digits and len(filled) > 2 and (_CODE_NAME.search(name) or _KEY_NAME.search(name))
        if named or any(map(_CODE.fullmatch, filled)):
            return self._fresh("identifier") if self._nearly_unique() else self._category("code")
        others = int((~is_read & ~self.missing).sum())
        # A few words beside a few whole numbers are categories, as in 1, 2, 3, 4+.
        measured = is_read.sum() > 10 or (numbers[is_read] % 1).any()
        mostly = self.counts[is_read].sum() >= _MOSTLY * self.size or others == 1 < is_read.sum()
        if not others or (measured and mostly) or all(is_number(without_unit(c)) for c in filled):
            return self._number(numbers)
        if found := self._moment(candidate_formats(filled), _MOSTLY):
            return found
        if not self._nearly_unique():
            return self._category("category")
        return self._fresh("text" if any(" " in cell for cell in filled) else "identifier")

    def _nearly_unique(self) -> bool:
        once = int((self.counts[~self.missing] == 1).sum())
        return once > max(20, 0.2 * self.size) or once >= max(5, 0.8 * self.size)

    def _is_identifier(self, numbers: np.ndarray, digits: bool) -> bool:
        distinct = len(self.filled)
        unique = distinct == self.size >= 5
        if all(map(_EMAIL.fullmatch, self.filled)):
            return True
        if _KEY_NAME.search(self.cells.name) and not (numbers % 1).any():
            is_measure = self.cells.name.lower().endswith("index") and not unique
            return not is_measure and (unique or distinct > max(20, self.size / 10))
        if not (digits and unique and len(numbers) == distinct):
            return False
        counts_rows = self.cells is self.sheet.columns[0] and numbers[0] <= 1 and distinct >= 20
        long = len(set(map(len, self.filled))) == 1 and len(self.filled[0]) >= 9
        is_clock = re.search("(?i)time|date|epoch|_at$|^ts$", self.cells.name)
        return bool((counts_rows and (np.diff(numbers) == 1).all()) or (long and not is_clock))

    def _common_fields(self, gaps: np.ndarray) -> dict[str, Any]:
        usual = self.spellings[np.argmax(self.counts * gaps)] if gaps.any() else ""
        usual = "" if "inf" in usual.lower() else usual
        name, dtype = self.cells.name, self.cells.dtype
        return {"name": name, "dtype": dtype, "gap": usual, "has_gaps": bool(gaps.any())}

    def _error(self, bad: np.ndarray, problem: str, kind: str = "category") -> InputError:
        option = f'--data.types "{{{self.cells.name}: {kind}}}"'
        fix = f"Correct it, or give the column's type: {option}"
        return self.sheet.fault(self.cells, int(bad.argmax()), f"{problem}. {fix}")

    def _category(self, kind: str) -> Typed:
        # Among words, "none" and "NA" may be meant, so they are kept as they are spelt.
        truths = self.filled and {cell.lower() for cell in self.filled} <= {"true", "false"}
        gaps = self.missing if truths else self.spellings == ""
        names = sorted(self.spellings[~gaps].tolist())
        if len(names) > limits.CATEGORIES:
            fix = f"Give it another type: --data.types '{{{self.cells.name}: identifier}}'"
            origin = f"{self.sheet.origin}, column {self.cells.name!r}"
            raise limits.too_large(origin, "categories", limits.CATEGORIES, fix)
        indices = {name: index for index, name in enumerate(names)}
        values = np.array([indices.get(cell, np.nan) for cell in self.cells.spellings], float)
        return Category(**self._common_fields(gaps), kind=kind, names=names), values

    def _fresh(self, kind: str) -> Typed:
        column = Fresh(**self._common_fields(self.missing), kind=kind)
        parts = [re.fullmatch(r"(\D{0,12})(\d{1,30})", cell) for cell in self.filled]
        prefixes = {part and part[1] for part in parts}
        if kind == "identifier" and len(prefixes) == 1 and None not in prefixes and parts[1:]:
            column.prefix = prefixes.pop() or ""
            column.digits = max(len(p[2]) if p and re.match(r"0\d", p[2]) else 1 for p in parts)
        elif self.filled and all(map(_EMAIL.fullmatch, self.filled)):
            column.prefix, column.suffix = "person", "@example.com"
        else:
            column.prefix = self.cells.name + "_"
        own = re.compile(rf"{re.escape(column.prefix)}(\d{{1,30}}){re.escape(column.suffix)}")
        taken = [int(found[1]) for cell in self.filled if (found := own.fullmatch(cell))]
        if taken:  # a round number, which does not give the largest identifier away
            unit = 10 ** max(len(str(max(taken))) - 2, 0)
            column.start = (max(taken) // unit + 1) * unit
        return column, np.where(self.missing, np.nan, 0.0)

    def _numbers(self) -> np.ndarray:
        return np.array(parse_numbers(map(without_unit, self.cells.spellings), self.decimal))

    def _number(self, numbers: np.ndarray, whole: bool = False) -> Typed:
        infinite = np.isin(self.spellings, ["inf", "-inf", "Inf", "-Inf"]) | np.isinf(numbers)
        if infinite.any():
            raise self._error(infinite, "is not a finite number")
        if (bad := np.isnan(numbers) & ~self.missing).any():
            if is_number(self.spellings[bad.argmax()]):
                raise self._error(bad, f"does not fit the decimal mark {self.decimal!r}")
            raise self._error(bad, "is text, among numbers")
        numbers = np.round(numbers) if whole else numbers
        bare = [without_unit(cell) for cell in self.filled]
        places = [len(cell.partition(self.decimal)[2]) for cell in bare if "e" not in cell.lower()]
        needed, step = _grid(numbers[~self.missing], 15)
        fewest = 0 if whole else min(places, default=0)
        units = Counter(
            (part[2] or "", part[4] or "") if (part := UNITS.fullmatch(cell)) else ("", "")
            for cell, plain in zip(self.filled, bare, strict=True)
            if cell != plain
        )
        if len(units) > 1:
            signs = " and ".join("".join(unit).strip() for unit in units)
            raise self._error(~self.missing, f"is among numbers in {signs}")
        prefix, suffix = next(iter(units), ("", ""))
        marks = (re.search(rf"\d([^\deE{self.decimal}])\d{{3}}", cell) for cell in bare)
        numbers = np.round(numbers, needed) + 0.0 if step else numbers
        column = Number(
            **self._common_fields(self.missing),
            kind="whole" if step and not needed else "number",
            low=float(np.nanmin(numbers)),
            high=float(np.nanmax(numbers)),
            step=step,
            decimals=max(needed, fewest),
            fewest_decimals=fewest,
            decimal=self.decimal,
            thousands=next((mark[1] for mark in marks if mark), ""),
            prefix=prefix,
            suffix=suffix,
        )
        return column, numbers

    def _moment(self, formats: list[str], least: float) -> Typed | None:
        """Read the column as dates, or return None unless a format fits `least` of the cells."""
        read = {pattern: parse_dates(self.cells.spellings, pattern) for pattern in formats}
        rows = {pattern: self.counts[np.isfinite(s)].sum() for pattern, s in read.items()}
        if not rows or max(rows.values()) < least * self.size:
            if rows and self.counts[np.isfinite(list(read.values())).any(0)].sum() > self.size / 2:
                bad = np.isnan(read[max(rows, key=rows.__getitem__)]) & ~self.missing
                if self._nearly_unique():
                    raise self._error(bad, "is not written like the other dates", "text")
            return None
        pattern, *others = (each for each in formats if rows[each] == max(rows.values()))
        seconds = read[pattern]
        if (bad := np.isnan(seconds) & ~self.missing).any():
            raise self._error(bad, f"is no date of the form {pattern}")
        for other in others:
            if (differs := (read[other] != seconds) & ~self.missing).any():
                raise self._error(differs, f"could be {pattern} or {other}", repr(pattern))
        if "%z" in pattern:
            log.warning(f"{self.cells.name} has several time zones. Its samples are in UTC.")
        present = seconds[~self.missing]
        fractions = (re.search(r":\d\d\.(\d{1,6})", cell) for cell in self.filled[:1000])
        decimals = max((len(found[1]) for found in fractions if found), default=0)
        days = np.unique(np.floor(present / DAY))
        weekdays = np.unique(weekday(present)).astype(int).tolist()
        column = Moment(
            **self._common_fields(self.missing),
            kind="date" if re.search("%[Yy]", pattern) else "time",
            low=float(present.min()),
            high=float(present.max()),
            step=_grid(present, 6)[1] or 1e-6,
            decimals=decimals,
            format=as_written(pattern, self.filled, present, decimals),
            monthly=_day_of_month(present),
            weekdays=weekdays if len(days) >= 40 and len(weekdays) < 7 else [],
        )
        return column, seconds


def _grid(values: np.ndarray, most: int) -> tuple[int, float]:
    """Return the decimal places that the values need, and the step that they are multiples of."""
    for decimals in range(most + 1):
        scaled = values * 10.0**decimals
        if np.abs(scaled).max() > 2**52:
            break
        # The slack is for the noise of sums, as in 0.30000000000000004.
        if (np.abs(scaled - np.round(scaled)) <= 1e-15 * np.abs(scaled)).all():
            whole = np.round(scaled).astype(np.int64)
            # Among few values, a common factor may be chance.
            factor = np.gcd.reduce(whole - whole.min()) if len(values) >= 10 else 1
            if most == 6 and len(values) < 10:  # dates: whole days, or whole minutes
                factor = np.gcd.reduce([*whole, DAY * 10**decimals])
            return decimals, float(factor or 1) / 10**decimals
    return most, 0.0


def _day_of_month(seconds: np.ndarray) -> str:
    for name, shift in ("first", 0), ("last", DAY):
        moments = to_datetimes(seconds + shift)
        if len(moments) > 1 and (moments == moments.astype("datetime64[M]")).all():
            return name
    return ""
