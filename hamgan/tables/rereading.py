"""Reads cells as columns whose types are known already, to set them beside generated rows."""

import numpy as np

from hamgan.sources.sheets.cells import Sheet
from hamgan.sources.sheets.csv_numbers import is_missing, parse_numbers, without_unit
from hamgan.sources.sheets.numeric_table import find_column
from hamgan.support.errors import InputError
from hamgan.tables.column_types import Category, Column, Moment, Number
from hamgan.tables.dates import parse_dates


def values_as(columns: list[Column], sheet: Sheet) -> np.ndarray:
    """A category that the columns do not know gets the value after their last."""
    names, found = [cells.name for cells in sheet.columns], []
    for column in columns:
        cells = sheet.columns[find_column(names, column.name, sheet.origin)]
        gaps = np.array(list(map(is_missing, cells.spellings)))
        values = np.where(gaps, np.nan, 0.0)
        if isinstance(column, Category):
            values = np.array(_categories(column, cells.spellings))
        elif isinstance(column, Number):
            bare = map(without_unit, cells.spellings)
            values = np.array(parse_numbers(bare, sheet.decimal or column.decimal))
            values = np.round(values, column.decimals) if column.step else values
        elif isinstance(column, Moment):
            values = parse_dates(cells.spellings, column.format)
            if (np.isnan(values) & ~gaps).any():  # from a workbook, or Parquet
                values = parse_dates(cells.spellings, "ISO8601")
        if (bad := np.isnan(values) & ~gaps).any():
            problem = f"is no {column.kind}, as it was in training. Give a table of the same kind"
            raise sheet.fault(cells, int(bad.argmax()), problem)
        found.append(values[cells.codes])
    return np.stack(found, axis=1)


def _categories(column: Category, spellings: list[str]) -> list[float]:
    indices: dict[str, float] = {"": np.nan, column.gap: np.nan}
    indices |= {name: index for index, name in enumerate(column.names)}
    for spelling in [each for each in spellings if each not in indices][:100]:
        try:  # TRUE for True, or 1.0 for 1
            indices[spelling] = column.value_of(spelling)
        except InputError:
            continue
    return [indices.get(spelling, len(column.names)) for spelling in spellings]
