"""Opens a table of any kind: text, a workbook, Parquet or a DataFrame."""

import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np

from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Cells, Sheet, Storage
from hamgan.sources.sheets.csv_file import numeric_table, read_rows
from hamgan.sources.sheets.csv_layout import split_header
from hamgan.sources.sheets.csv_text import ONE_COLUMN, Row
from hamgan.sources.sheets.frames import frame_columns, parquet_types, read_parquet, series_cells
from hamgan.sources.sheets.notes import without_further_headers, without_notes, without_totals
from hamgan.sources.sheets.numeric_table import Columns, Table, choose_columns, find_column
from hamgan.sources.sheets.workbooks import Page
from hamgan.support.errors import InputError

log = logging.getLogger(__name__)

_TEXT = tuple(kind + packed for kind in (".csv", ".tsv", ".txt") for packed in ("", ".gz"))
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PARQUET = (".parquet", ".pq")


def is_table(source: object) -> bool:
    if isinstance(source, Path):
        return _ends_in(source, _TEXT + _WORKBOOKS + _PARQUET)
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(source, pandas.DataFrame)


def origin_of(source: object) -> str:
    return str(source) if isinstance(source, Path) else "The DataFrame"


def read_numbers(
    source: Any,
    labelled: bool = False,
    columns: Columns = None,
    label_column: str | None = None,
    **options: Any,
) -> Table:
    """Read a table that must hold only numbers, apart from its labels."""
    if _ends_in(source, _TEXT):
        written, rows, delimiter = read_rows(source, **options)
        choice = labelled, columns, label_column
        return numeric_table(written, rows, delimiter, source, *choice, options.get("decimal"))
    sheet = read_sheet(source, columns, label_column, **options)
    cells = zip(*([c.spellings[code] for code in c.codes] for c in sheet.columns), strict=True)
    rows = [Row(sheet.line(k), list(row)) for k, row in enumerate(cells)]
    names = [column.name for column in sheet.columns]
    return numeric_table(names, rows, ",", Path(sheet.origin), labelled, None, label_column, ".")


def read_sheet(
    source: Any,
    columns: Columns = None,
    label_column: str | None = None,
    types: dict[str, str] | None = None,
    keep_notes: bool = False,
    **options: Any,
) -> Sheet:
    """Read the chosen columns as text, but for those whose `types` are "skip".

    `options` are those for this kind of source. With `keep_notes`, only a title and a last row of
    totals are skipped, as they were for the runs whose tables have format 1.
    """
    sheet = Sheet(origin_of(source), [], asked=dict(types or {}))
    options = {key: value for key, value in options.items() if value is not None}
    origin, page = sheet.origin, None
    if not _ends_in(source, _TEXT + _WORKBOOKS):
        check_options(options, (), origin)
        sheet.columns = _typed_columns(source, columns, label_column, sheet)
        return sheet
    if _ends_in(source, _TEXT):
        check_options(options, ("encoding", "delimiter", "decimal", "header"), origin)
        written, rows, delimiter = read_rows(source, **options, mixed=True, keep_notes=keep_notes)
        sheet.delimiter = "," if delimiter == ONE_COLUMN else delimiter
        sheet.decimal = options.get("decimal")
    else:
        check_options(options, ("header", "sheet"), origin)
        page = Page(source, options.get("sheet"))
        rows = page.rows if keep_notes else without_notes(page.rows, origin)
        written, rows = split_header(rows, source, options.get("header"), mixed=True)
    if any(written) and not keep_notes and options.get("header") is None:
        written, rows = without_further_headers(written, rows, origin)
    rows = without_totals(rows, origin, keep_notes)
    places = page.places if page else range(len(written))
    names = [name or f"column_{place + 1}" for place, name in zip(places, written, strict=False)]
    formats = page.cell_formats(rows[0].line) if page else [""] * len(names)
    for index in _chosen(names, columns, label_column, sheet):
        cells = Cells.of(names[index], [row.cells[index] for row in rows])
        cells.storage = Storage(cell_format=formats[index])
        if written[index] or columns is not None or _is_data(cells, any(written), origin):
            sheet.columns.append(cells)
    sheet.lines = np.array([row.line for row in rows])
    return sheet


def _typed_columns(source: Any, columns: Columns, label: str | None, sheet: Sheet) -> list[Cells]:
    frame = read_parquet(source) if isinstance(source, Path) else source
    arrow_types = parquet_types(source) if isinstance(source, Path) else {}
    names, series = frame_columns(frame, sheet.origin)
    names = [name or f"column_{index + 1}" for index, name in enumerate(names)]
    found = []
    for index in _chosen(names, columns, label, sheet):
        name = names[index]
        if (cells := series_cells(name, series[index], arrow_types.get(name))) is None:
            raise InputError(
                f"{sheet.origin}, column {name!r} holds lists or other objects. Give each cell one "
                f"value, or leave the column out: {sheet.advice(name, 'skip')}"
            )
        found.append(cells)
    return found


def check_options(given: dict[str, Any], accepted: tuple[str, ...], origin: str) -> None:
    for key, value in given.items():
        if value is not None and key not in accepted:
            raise InputError(f"--data.{key} does not apply to {origin}. Leave it out.")


def _chosen(names: list[str], columns: Columns, label: str | None, sheet: Sheet) -> list[int]:
    """Return the columns' indices in the file's order, or as asked for with the label last."""
    origin, skipped = sheet.origin, [name for name, kind in sheet.asked.items() if kind == "skip"]
    if columns is None and len(names) - len(skipped) > limits.COLUMNS:
        raise limits.too_large(origin, "columns", limits.COLUMNS, "Choose some in --data.columns")
    chosen = choose_columns(names, columns, label, origin)
    if label is not None:
        chosen.append(find_column(names, label, origin))
    left_out = [find_column(names, name, origin) for name in skipped]
    chosen = [p for p in (sorted(chosen) if columns is None else chosen) if p not in left_out]
    if not chosen:
        raise InputError(f"{origin}: no column is left to train on. Skip fewer in --data.types.")
    return chosen


def _is_data(unnamed: Cells, has_header: bool, origin: str) -> bool:
    """Return False for a spreadsheet's margin, and for the row numbers that pandas and R write."""
    spellings = unnamed.spellings
    if spellings == [""]:
        return False
    if has_header and len(spellings) == len(unnamed.codes) and all(map(str.isdecimal, spellings)):
        log.warning(f"{origin}: {unnamed.name} has no name and holds row numbers. It is skipped.")
        return False
    return True


def _ends_in(source: object, endings: tuple[str, ...]) -> bool:
    return isinstance(source, Path) and source.name.lower().endswith(endings)
