"""Reads cells as columns whose types are known already: to resume, or to judge generated rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hamgan.sources.sheets.cells import Sheet
from hamgan.sources.sheets.csv_numbers import is_missing
from hamgan.sources.sheets.numeric_table import find_column
from hamgan.support.errors import InputError
from hamgan.tables.column_types import Category, Column, Fresh, Number, Ordered
from hamgan.tables.number_forms import NumberForm
from hamgan.tables.personal import NOBODY, holds_contact
from hamgan.tables.schema import Schema
from hamgan.tables.spelling import Spelling

_MOST_NOTES = 100  # rows


def values_as(columns: list[Column], sheet: Sheet) -> np.ndarray:
    """A category that the columns do not know gets the value after their last."""
    names, found = [cells.name for cells in sheet.columns], []
    for column in columns:
        cells = sheet.columns[find_column(names, column.name, sheet.origin)]
        gaps = np.array(list(map(is_missing, cells.spellings)))
        if isinstance(column, Category):
            values = np.array([_category(column, cell) for cell in cells.spellings], float)
        elif isinstance(column, Ordered):
            values = _with_decimal(column, sheet.decimal).read(cells.spellings)
            if isinstance(column, Number) and column.step:
                values = np.round(values, _places(column)) + 0.0
            if (bad := np.isnan(values) & ~gaps).any():
                problem = f"is no {column.kind}, as it was in training"
                fix = "Give a table of the same kind"
                raise sheet.fault(cells, int(bad.argmax()), f"{problem}. {fix}")
        else:
            if isinstance(column, Fresh) and column.role:
                gaps |= [cell.lower() in NOBODY for cell in cells.spellings]
            values = np.where(gaps, np.nan, 0.0)
        found.append(values[cells.codes])
    return np.stack(found, axis=1)


def values_for(
    schema: Schema, opened: Callable[..., tuple[Sheet, str] | None], source: object
) -> np.ndarray:
    """Read the table that `opened` gives. A run of format 1 may have taken its notes for rows."""
    if (found := opened()) is None:
        raise InputError(f"There is no table {source}.")
    sheet = found[0]
    names, lacking = (
        [cells.name for cells in sheet.columns],
        schema.rows - len(sheet.columns[0].codes),
    )
    if 0 < lacking < _MOST_NOTES or (not lacking and names != schema.names):
        with suppress(InputError):
            if (whole := opened(keep_notes=True)) and len(whole[0].columns[0].codes) == schema.rows:
                sheet = whole[0]
    return values_as(schema.columns, sheet)


def _places(column: Number) -> int:
    """Return the decimal places that the values need, without the zeros that are written."""
    grid = np.array([column.low, column.step])
    return next(
        (k for k in range(column.decimals) if (grid.round(k) == grid).all()), column.decimals
    )


def _category(column: Category, cell: str) -> float:
    if cell and (index := column.index_of(cell)) is not None:
        return index
    return np.nan if is_missing(cell) or holds_contact(cell) else len(column.names)


def _with_decimal(column: Ordered, decimal: str | None) -> Ordered:
    forms = [
        replace(form, decimal=decimal) if decimal and isinstance(form, NumberForm) else form
        for form in column.spelling.forms
    ]
    return replace(column, spelling=Spelling(forms, column.spelling.bounds))
