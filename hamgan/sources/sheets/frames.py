"""Turns workbooks, Parquet files and DataFrames into cells."""

import datetime
import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hamgan.sources.sheets.cells import Cells
from hamgan.sources.sheets.csv_text import Row
from hamgan.sources.sheets.limits import check_size
from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """Return the non-empty rows of the named sheet, or else of the first sheet that has any."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_path(str(path))
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise InputError(f"{path} has no sheet {sheet!r}. Choose from {names}.")
        pages = (book.get_sheet_by_name(name) for name in ([sheet] if sheet else names))
        page = next((page for page in pages if page.height), None)
        if page is None:
            return []
        check_size(str(path), page.height, page.width)
        values = page.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again, without a password."
        ) from error
    if sheet is None and len(names) > 1:
        log.warning(f"{path}: the sheet {page.name!r} is read. --data.sheet chooses another.")
    rows = (Row(k + 1, list(map(_workbook_cell, cells))) for k, cells in enumerate(values))
    return [row for row in rows if any(row.cells)]


def _workbook_cell(value: object) -> str:
    # A workbook shows 15 digits, and has no whole numbers of its own.
    return f"{value:.15g}" if isinstance(value, float) else _as_text(value).strip()


def read_parquet(path: Path) -> "pd.DataFrame":
    import pyarrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            check_size(str(path), file.metadata.num_rows, file.metadata.num_columns)
            return file.read(use_pandas_metadata=True).to_pandas()
    except pyarrow.ArrowException as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Write it again.") from error


def frame_columns(frame: "pd.DataFrame", origin: str) -> tuple[list[str], list["pd.Series"]]:
    """Return the names, and a Series for each. An index is a column only if it has a name."""
    check_size(origin, *frame.shape)
    if frame.empty:
        raise InputError(f"{origin} is empty. Give a table with some rows.")
    if frame.columns.nlevels > 1:
        raise InputError(f"{origin} has several levels of column names. Join them into one.")
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    names = [tidy_name(str(name)) for name in frame.columns]
    return names, [frame.iloc[:, index] for index in range(len(names))]


def series_cells(name: str, series: "pd.Series", origin: str) -> Cells:
    import pandas as pd

    dtype = str(series.dtype)
    if dtype == "category" and series.cat.categories.dtype.kind in "iuf":
        dtype += f" of {series.cat.categories.dtype}"
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)  # local time; `dtype` keeps the zone
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"{origin}, column {name!r} holds lists or other objects. Give each cell one value, "
            f"or leave the column out with --data.types '{{{name}: skip}}'."
        ) from error
    # Keep numpy's own scalars, as a float32 has fewer digits than the Python float made from it.
    values = list(values.to_numpy() if dtype.lower().startswith("float") else values)
    if dtype == "object" and values and not all(isinstance(value, str) for value in values):
        dtype = "date" if all(type(value) is datetime.date for value in values) else ""
    cells = Cells.of(name, [*map(_as_text, values), *[""] * bool((codes < 0).any())])
    return Cells(name, cells.spellings, cells.codes[codes], dtype)


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return datetime.datetime.isoformat(value, " ")
    if isinstance(value, np.floating) and value.dtype != np.float64:
        return str(value)
    return repr(float(value)) if isinstance(value, float) else str(value)
