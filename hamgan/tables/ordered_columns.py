"""Reads a column as numbers, durations or dates, if its cells allow that."""

import logging
import re
from collections import Counter
from dataclasses import replace
from datetime import date

import numpy as np

from hamgan.sources.sheets.csv_numbers import is_number
from hamgan.tables.column_cells import ColumnCells
from hamgan.tables.column_types import Moment, Number, Typed
from hamgan.tables.date_forms import DateForm, date_forms, date_writers, in_utc
from hamgan.tables.dates import DAY, to_datetimes, weekday, year
from hamgan.tables.durations import DurationForm, duration_writers
from hamgan.tables.number_forms import (
    NumberForm,
    Unit,
    bare_digits,
    number_forms,
    number_writers,
    scales_of,
)
from hamgan.tables.spelling import Form, Spelling, one_of_each_shape

log = logging.getLogger(__name__)

_MOST_CLOCKS = 12  # ways to write the time in one column, as with several offsets
_BIRTH = re.compile(r"birth|born|\bdob\b|geb|naiss|nacim")


class Numbers:
    """A column's cells, read as numbers.

    Attributes:
        values: The value of each spelling; NaN for one that is no number in the usual unit.
        units: Every unit that the cells have.
        is_mixed: Whether the units are of different kinds, as $ and € are.
    """

    def __init__(self, cells: ColumnCells, decimal: str) -> None:
        self.cells, self.decimal = cells, decimal
        self.forms = number_forms(cells.filled, decimal) or [NumberForm(decimal=decimal)]
        self.units = {form.unit for form in self.forms}
        scales = scales_of(self.units)
        if len(self.units) < 12 and (not scales or set(scales.values()) == {1}):
            # Words after a few of the numbers are slips, unless they only multiply them.
            shares = {unit: self._share(unit) for unit in self.units if unit.has_letters}
            rare = {unit for unit, share in shares.items() if share < max(0.3, *shares.values())}
            scales = (
                scales_of(self.units - rare)
                if sum(map(shares.__getitem__, rare)) <= 0.3
                else scales
            )
        self.is_mixed = scales is None
        scales = dict.fromkeys(self.units, 1.0) if scales is None else scales
        self.forms = [replace(f, scale=scales[f.unit]) for f in self.forms if f.unit in scales]
        self.forms = self.forms or [NumberForm(decimal=decimal)]
        self.readers: list[Form] = list({form.unit: form for form in self.forms}.values())
        self.values = Spelling(self.readers).read(cells.cells.spellings)

    def _share(self, unit: Unit) -> float:
        """Return the share of the cells that have this unit."""
        probe, form = self.cells.probe, next(form for form in self.forms if form.unit == unit)
        marked = [cell for cell in probe if not is_number(cell)]
        return float(np.isfinite(form.read(marked)).sum() / len(probe))

    @property
    def has_letters(self) -> bool:
        return any(form.unit.has_letters for form in self.forms)

    def column(self, whole: bool = False) -> Typed:
        cells, numbers = self.cells, self.values
        self._check()
        numbers = np.round(numbers) if whole else numbers
        needed, step = _grid(numbers[~cells.missing], 15)
        numbers = np.round(numbers, needed) + 0.0 if step else numbers
        forms = [replace(form, fewest=0) for form in self.forms] if whole else self.forms
        padded = any(re.match(r"0\d", bare_digits(cell)) for cell in cells.probe)
        writers = number_writers(forms, needed if step else None, padded)
        column = Number(
            **cells.fields(),
            kind="whole" if step and not needed else "number",
            low=float(np.nanmin(numbers)),
            high=float(np.nanmax(numbers)),
            step=step,
            decimals=max(needed, min((f.fewest for f in forms if not f.exponent), default=0)),
            spelling=Spelling.fitted(self.readers, writers, cells.filled, numbers[~cells.missing]),
        )
        return column, numbers

    def _check(self) -> None:
        cells = self.cells
        infinite = np.isin(cells.spellings, ["inf", "-inf", "Inf", "-Inf"]) | np.isinf(self.values)
        if infinite.any():
            raise cells.error(infinite, "is not a finite number")
        if self.is_mixed:
            units = " and ".join(sorted("".join(unit) for unit in self.units - {Unit()}))
            raise cells.error(~cells.missing, f"is among numbers in {units}")
        if (bad := cells.unread(self.values)).any():
            digits = bare_digits(cells.spellings[bad.argmax()])
            if is_number(digits) and not is_number(digits, self.decimal):
                raise cells.error(bad, f"does not fit the decimal mark {self.decimal!r}")
            raise cells.error(bad, "is text, among numbers")


def duration_column(cells: ColumnCells, least: float) -> Typed | None:
    """Read the column as durations, or return None unless `least` of its cells are such."""
    reader = DurationForm()
    if least and np.isfinite(reader.read(cells.probe)).mean() < 0.5:
        return None
    seconds = np.round(reader.read(cells.cells.spellings), 6)
    if cells.share_read(seconds) < least:
        return None
    if (bad := cells.unread(seconds)).any():
        raise cells.error(bad, "is no duration, such as 1:30:00 or 1h 30m")
    present = seconds[~cells.missing]
    decimals, step = _grid(present, 6)
    spelling = Spelling.fitted([], duration_writers(cells.filled), cells.filled, present)
    column = Number(
        **cells.fields(),
        kind="duration",
        low=float(present.min()),
        high=float(present.max()),
        step=step or 1e-6,
        decimals=decimals,
        spelling=spelling,
    )
    return column, seconds


def moment_column(cells: ColumnCells, least: float, asked: str = "") -> Typed | None:
    """Read the column as dates, or return None unless a form fits `least` of its cells.

    `asked` is the user's format, which may end in "from 1930" to give %y its century.
    """
    pattern, _, first_year = asked.partition(" from ")
    examples = [cells.probe[k] for k in one_of_each_shape(cells.probe, 20)]
    proposed = [form for cell in examples + cells.probe[::25] for form in date_forms(cell)]
    if pattern:
        proposed = [DateForm(pattern=pattern)]
    readings = _likeliest_readings(cells, list(dict.fromkeys(proposed)))
    if not readings:
        return None
    (forms, seconds), *others = readings
    if cells.share_read(seconds) < least:
        if least < 1 and cells.share_read(seconds) > 0.5 and cells.is_nearly_unique:
            _refuse_if_dates(cells, forms[0], seconds, "is not written like the other dates")
        return None
    if cells.unread(seconds).any():
        problem = f"is no date of the form {forms[0].pattern}"
        _refuse_if_dates(cells, forms[0], seconds, problem, always=not least)
        return None
    for rivals, rival in others:
        differs, other = (rival != seconds) & ~cells.missing, rivals[0].pattern
        if not differs.any() or "%b" in other:
            continue
        if not other.startswith("%y"):
            raise cells.error(differs, f"could be {forms[0].pattern} or {other}", forms[0].pattern)
        if _is_year_first(seconds[~cells.missing], rival[~cells.missing]):
            advice = cells.advice(forms[0].pattern)
            log.warning(f"{cells.name} is read as {other}. If its year comes last: {advice}")
            forms, seconds = rivals, rival
    if "%y" in forms[0].pattern:
        first = int(first_year) if first_year else _first_year(cells, forms[0], seconds)
        forms = [replace(form, first_year=first) for form in forms]
        seconds = Spelling([*forms]).read(cells.cells.spellings)
    column = _moment(cells, forms, seconds)
    if len({in_utc(form) for form in forms}) < len(forms) and not column.spelling.bounds:
        log.warning(f"{cells.name} has several time zones. Its samples are in UTC.")
        forms = list(dict.fromkeys(map(in_utc, forms)))
        seconds = Spelling([*forms]).read(cells.cells.spellings)
        column = _moment(cells, forms, seconds)
    return column, seconds


def _likeliest_readings(
    cells: ColumnCells, proposed: list[DateForm]
) -> list[tuple[list[DateForm], np.ndarray]]:
    """Return the forms and the values for each way to write the date that reads the most cells."""
    groups: dict[tuple[str, tuple[str, ...]], list[DateForm]] = {}
    for form in proposed:
        groups.setdefault((form.date_part, form.months), []).append(form)
    hits = {key: np.isfinite(Spelling([*g]).read(cells.probe)).sum() for key, g in groups.items()}
    readings = [
        _with_every_clock(cells, groups[key])
        for key in groups
        if hits[key] >= max(1, 0.9 * max(hits.values()))
    ]
    best = max((cells.share_read(seconds) for _, seconds in readings), default=0)
    return [(forms, seconds) for forms, seconds in readings if cells.share_read(seconds) == best]


def _with_every_clock(
    cells: ColumnCells, forms: list[DateForm]
) -> tuple[list[DateForm], np.ndarray]:
    """Add forms for the cells whose date is written alike, but not their time or its offset."""
    forms = sorted(forms, key=lambda form: -len(form.pattern))
    seconds = Spelling([*forms]).read(cells.cells.spellings)
    for _ in range(_MOST_CLOCKS):
        left = cells.unread(seconds)
        more = Counter(
            form
            for cell in cells.spellings[left][:50]
            for form in date_forms(cell)
            if (form.date_part, form.months) == (forms[0].date_part, forms[0].months)
        )
        if not (new := [form for form in more if form not in forms]):
            break
        forms += new
        seconds[left] = Spelling([*new]).read(cells.spellings[left].tolist())
    return forms, seconds


def _refuse_if_dates(
    cells: ColumnCells, form: DateForm, seconds: np.ndarray, problem: str, always: bool = False
) -> None:
    """Cells such as 2019-20 or 25:30 may be something else, but whole dates hold a typo."""
    is_whole = "%d" in form.pattern and "%y" in form.pattern.lower()
    is_slip = cells.is_nearly_unique and cells.share_read(seconds) > 0.95
    if always or is_whole or is_slip:
        raise cells.error(cells.unread(seconds), problem, "text" if is_slip else "category")


def _is_year_first(year_last: np.ndarray, year_first: np.ndarray) -> bool:
    """Days that are taken for years scatter the dates of a few years over three decades."""
    is_past = year(year_first).max() <= date.today().year
    return bool(is_past and np.ptp(year(year_last)) > max(20, 2 * np.ptp(year(year_first))))


def _first_year(cells: ColumnCells, form: DateForm, seconds: np.ndarray) -> int:
    """The hundred years end now, or nearby where ten unused years follow. No birth lies ahead."""
    now, digits = date.today().year, np.unique(year(seconds[~cells.missing]) % 100)
    ends = [*range(now, now + (1 if _BIRTH.search(cells.words) else 31)), *range(now, now - 21, -1)]
    last = next((end for end in ends if ((digits - end - 1) % 100).min() >= 10), now)
    years = (digits - last - 1) % 100 + last - 99
    if years.min() < now - 30 or years.max() > now:
        earlier = cells.advice(f"{form.pattern} from {years.min() - 10}")
        log.warning(
            f"{cells.name} has years of two digits, which are read as {years.min()} to "
            f"{years.max()}. To move them, change the first year that they may stand for: {earlier}"
        )
    return last - 99


def _moment(cells: ColumnCells, forms: list[DateForm], seconds: np.ndarray) -> Moment:
    present = seconds[~cells.missing]
    writers = list(date_writers(forms, cells.filled))
    days = np.unique(np.floor(present / DAY))
    weekdays = np.unique(weekday(present)).astype(int).tolist()
    step = _grid(present, 6)[1] or 1e-6
    return Moment(
        **cells.fields(),
        kind="date" if re.search("%[YyGdb]", forms[0].pattern) else "time",
        low=float(present.min()),
        high=float(present.max()),
        step=step,
        decimals=min(writers[0].places, 6),
        spelling=Spelling.fitted([*forms], writers, cells.filled, present),
        monthly=_day_of_month(present),
        weekdays=weekdays if len(days) >= 40 and len(weekdays) < 7 else [],
        zone=cells.cells.storage.zone,
    )


def _grid(values: np.ndarray, most: int) -> tuple[int, float]:
    """Return the decimal places that the values need, and the step that they are multiples of."""
    for decimals in range(most + 1):
        scaled = values * 10.0**decimals
        if np.abs(scaled).max() > (2**52 if decimals else 2**62):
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
