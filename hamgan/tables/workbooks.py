"""Writes rows as a workbook, whose cells have their types and are shown as they were spelt."""

import re
from typing import Any, BinaryIO

import numpy as np

from hamgan.support.errors import InputError
from hamgan.tables.column_types import Category, Column, Moment, Number
from hamgan.tables.date_forms import DateForm
from hamgan.tables.dates import to_datetimes
from hamgan.tables.number_forms import NumberForm

_DATE_FIELDS = {"Y": "yyyy", "y": "yy", "m": "mm", "d": "dd", "e": "d", "b": "mmm", "B": "mmmm"}
_DATE_FIELDS |= {"a": "ddd", "A": "dddd", "H": "hh", "I": "hh", "M": "mm", "S": "ss", "f": "000"}
_DATE_FIELDS |= {"p": "AM/PM", "P": "am/pm"}


def write_workbook(file: BinaryIO, columns: list[Column], values: np.ndarray) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for column in columns:
        if any(map(ILLEGAL_CHARACTERS_RE.search, [column.name, *getattr(column, "names", [])])):
            raise InputError(
                f"The column {column.name!r} holds a control character, which a workbook cannot. "
                "Write .csv or .parquet."
            )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("rows")

    def cell(value: Any, number_format: str = "General") -> Any:
        made = WriteOnlyCell(sheet, value)
        made.number_format = "@" if isinstance(value, str) else number_format
        if isinstance(value, str):
            made.data_type = "s"  # openpyxl would take =… for a formula, and #N/A for an error
        return made

    sheet.append([cell(column.name) for column in columns])
    formats = [column.storage.cell_format or _cell_format(column) for column in columns]
    for row in zip(*map(_cell_values, columns, values.T, formats), strict=True):
        sheet.append([None if v is None else cell(v, f) for v, f in zip(row, formats, strict=True)])
    book.save(file)


def _cell_values(column: Column, values: np.ndarray, cell_format: str) -> list[Any]:
    """What a workbook cannot show stays text. It begins in 1900, and keeps 15 digits."""
    cells = column.natural(values).tolist()
    if isinstance(column, Category):
        were_numbers = column.storage.cell_format or re.match(
            "(?i)u?int|float", column.storage.dtype
        )
        if were_numbers and column.is_numeric() and max(map(len, column.names), default=0) <= 15:
            cells = column.numbers(values).tolist()
    elif isinstance(column, Moment) and column.kind == "time" and column.storage.cell_format:
        cells = [moment and moment.time() for moment in to_datetimes(values).tolist()]
    elif not cell_format or (isinstance(column, Moment) and column.low < -2.2e9):
        cells = column.texts(values)
    return [None if gap else cell for cell, gap in zip(cells, np.isnan(values), strict=True)]


def _cell_format(column: Column) -> str:
    """Return the format that shows a cell as it was spelt; "" if there is none."""
    if isinstance(column, Moment):
        formats = {_date_format(f) for f in column.spelling.writers if isinstance(f, DateForm)}
        return formats.pop() if len(formats) == 1 else ""
    if not isinstance(column, Number):
        return "General"
    forms = [form for form in column.spelling.writers if isinstance(form, NumberForm)]
    if not forms:
        return "[h]:mm:ss" if column.low >= 0 else ""
    if any(form.scale != 1 for form in forms):
        return ""
    # The first form writes the lowest numbers, and the last the highest.
    form, negative = forms[-1], forms[0].negative
    if form.most is None or form.exponent or (form.most and form == NumberForm(most=form.most)):
        digits = "General"
    else:
        places = "0" * (form.fewest or form.most) + "#" * (form.most - form.fewest) * bool(
            form.fewest
        )
        digits = (
            ("#,##0" if form.thousands else "0" * max(form.width, 1)) + "." * bool(places) + places
        )
    affixes = [(form.prefix, form.suffix), *[negative] * (negative not in ((), ("-", "")))]
    return ";".join(digits.join(map(_quoted, each)) for each in affixes)


def _date_format(form: DateForm) -> str:
    if set(re.findall("%-?(.)", form.pattern)) - _DATE_FIELDS.keys() or "Q1" in form.months:
        return ""

    def field(found: re.Match[str]) -> str:
        if found[3]:
            return f"\\{found[3]}"
        is_long = found[2] == "b" and max(map(len, form.months), default=0) > 5
        return "mmmm" if is_long else _DATE_FIELDS[found[2]][len(found[1]) :]

    return re.sub(r"%(-?)(.)|([^-%/.:, ])", field, form.pattern)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '"\\""') + '"' if text else ""
