"""Opens a table of any kind: text, a workbook, Parquet or a DataFrame."""

import logging
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Cells, Sheet
from hamgan.sources.sheets.csv_file import numeric_table, read_rows
from hamgan.sources.sheets.csv_layout import split_header
from hamgan.sources.sheets.csv_text import ONE_COLUMN, Row
from hamgan.sources.sheets.frames import frame_columns, read_parquet, series_cells, workbook_rows
from hamgan.sources.sheets.numeric_table import Columns, Table, choose_columns, find_column
from hamgan.support.errors import InputError

log = logging.getLogger(__name__)

_TEXT = tuple(kind + packed for kind in (".csv", ".tsv", ".txt") for packed in ("", ".gz"))
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|totale|totaal):?")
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
    skipped: tuple[str, ...] = (),
    **options: Any,
) -> Sheet:
    """Read the chosen columns as text. `options` are those for this kind of source."""
    origin = origin_of(source)
    options = {key: value for key, value in options.items() if value is not None}
    choice = columns, label_column, skipped, origin
    if not _ends_in(source, _TEXT + _WORKBOOKS):
        check_options(options, (), origin)
        frame = read_parquet(source) if isinstance(source, Path) else source
        names, series = frame_columns(frame, origin)
        names = [name or f"column_{index + 1}" for index, name in enumerate(names)]
        chosen = _chosen(names, *choice)
        return Sheet(origin, [series_cells(names[p], series[p], origin) for p in chosen])
    if _ends_in(source, _TEXT):
        check_options(options, ("encoding", "delimiter", "decimal", "header"), origin)
        written, rows, delimiter = read_rows(source, **options, mixed=True)
        decimal = options.get("decimal")
    else:
        check_options(options, ("header", "sheet"), origin)
        rows, delimiter, decimal = workbook_rows(source, options.get("sheet")), ",", "."
        written, rows = split_header(rows, source, options.get("header"), mixed=True)
    rows = _without_totals(rows, origin)
    names = [name or f"column_{index + 1}" for index, name in enumerate(written)]
    found = []
    for index in _chosen(names, *choice):
        cells = Cells.of(names[index], [row.cells[index] for row in rows])
        if written[index] or columns is not None or _is_data(cells, any(written), origin):
            found.append(cells)
    lines = np.array([row.line for row in rows])
    return Sheet(origin, found, lines, "," if delimiter == ONE_COLUMN else delimiter, decimal)


def check_options(given: dict[str, Any], accepted: tuple[str, ...], origin: str) -> None:
    for key, value in given.items():
        if value is not None and key not in accepted:
            raise InputError(f"--data.{key} does not apply to {origin}. Leave it out.")


def _chosen(
    names: list[str], columns: Columns, label: str | None, skipped: tuple[str, ...], origin: str
) -> list[int]:
    """Return the columns' indices in the file's order, or as asked for with the label last."""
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


def _without_totals(rows: list[Row], origin: str) -> list[Row]:
    """Drop a last row that begins with a word for a total, if no other row has it there."""
    line, cells = rows[-1]
    index, first = next((index, cell) for index, cell in enumerate(cells) if cell)
    if not _TOTAL.fullmatch(first) or sum(row.cells[index] == first for row in rows) > 1:
        return rows
    log.warning(f"{origin}, line {line} is taken for a row of totals and skipped.")
    return rows[:-1] or rows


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
