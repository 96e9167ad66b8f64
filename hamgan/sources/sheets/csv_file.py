"""Reads a CSV or TSV file of numbers, or says which cell is in the way."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hamgan.sources.sheets.csv_layout import split_header
from hamgan.sources.sheets.csv_numbers import is_missing, is_number, parse_numbers, proves_decimal
from hamgan.sources.sheets.csv_text import Row, decode, split_rows
from hamgan.sources.sheets.limits import FILE_BYTES, too_large
from hamgan.sources.sheets.notes import without_notes
from hamgan.sources.sheets.numeric_table import (
    Columns,
    Table,
    choose_columns,
    find_column,
    tidy_name,
)
from hamgan.support.errors import InputError, check_choice

log = logging.getLogger(__name__)

_DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d")


def read_rows(
    path: Path,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    mixed: bool = False,
    keep_notes: bool = False,
) -> tuple[list[str], list[Row], str]:
    """Return the header's names ("" where there is none), the rows of data and the delimiter."""
    if decimal is not None:
        check_choice("--data.decimal", decimal, (".", ","))
    if header is not None:
        check_choice("--data.header", header, (True, False))
    if mixed and path.stat().st_size > FILE_BYTES:
        raise too_large(str(path), "bytes", FILE_BYTES)
    text = decode(path, encoding)
    rows, separator = split_rows(text, path, delimiter, decimal, mixed)
    if mixed and not keep_notes:
        rows = without_notes(rows, str(path))
    written, rows = split_header(rows, path, header, mixed)
    if not any(written) and delimiter is None and decimal != ".":
        _check_not_one_column(rows, separator, path)
    return written, rows, separator


def numeric_table(
    written: list[str],
    rows: list[Row],
    separator: str,
    path: Path,
    labelled: bool,
    columns: Columns,
    label_column: str | None,
    decimal: str | None,
) -> Table:
    names = [name or f"column_{index + 1}" for index, name in enumerate(written)]
    chosen = choose_columns(names, columns, label_column, str(path))
    if columns is None:
        # Skip a spreadsheet's margins, which have no name and no values.
        chosen = [p for p in chosen if written[p] or any(row.cells[p] for row in rows)]
        if any(written) and (unnamed := [names[index] for index in chosen if not written[index]]):
            raise InputError(
                f"{path}: {unnamed[0]} has values but no name in the header, as row numbers do. "
                "Name it, delete it, or list the columns to train on in --data.columns."
            )
    cells = ((row.line, row.cells[index]) for row in rows for index in chosen)
    decimal = decimal or detect_decimal(cells, separator, str(path))
    values = np.stack([_numbers(rows, p, names[p], decimal, path) for p in chosen], axis=1)
    labels = None
    if labelled and label_column is not None:
        index = find_column(names, label_column, str(path))
        labels = _labels(rows, index, names[index], decimal, path)
    return Table(tuple(names[index] for index in chosen), values, labels)


def _check_not_one_column(rows: list[Row], separator: str, path: Path) -> None:
    if separator in ", " and len(rows[0].cells) > 1:
        lines = (separator.join(row.cells) for row in rows)
        if all(map(is_number, lines)):
            raise InputError(
                f"{path}, line {rows[0].line}: {separator.join(rows[0].cells)!r} could be one "
                f'number or several. Set --data.delimiter "{separator}" for several columns, or '
                '--data.delimiter ";" for one.'
            )


def detect_decimal(cells: Iterable[tuple[int, str]], separator: str, path: str) -> str:
    """The first number that only one mark explains decides for the whole file."""
    unclear: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "," in cell or "." in cell:
            if decimal := proves_decimal(cell):
                return decimal
            if is_number(cell):
                unclear.setdefault("," if "," in cell else ".", (line, cell))
    # Semicolons come with decimal commas, so only there may 1.234 be a whole number.
    doubt = unclear.get(",") or (unclear.get(".") if separator == ";" else None)
    if doubt:
        raise InputError(
            f"{path}, line {doubt[0]}: the mark in {doubt[1]!r} could be a decimal mark or "
            'separate thousands. Set --data.decimal "." or --data.decimal ",".'
        )
    if separator == "\t" and "." in unclear:
        line, cell = unclear["."]
        log.warning(
            f"{path}, line {line}: the point in {cell!r} is read as a decimal mark. If it "
            'separates thousands, set --data.decimal ",".'
        )
    return "."


def _numbers(rows: list[Row], index: int, name: str, decimal: str, path: Path) -> np.ndarray:
    values = np.array(parse_numbers((row.cells[index] for row in rows), decimal))
    bad = np.flatnonzero(~np.isfinite(values))
    if not len(bad):
        return values
    line, cells = rows[bad[0]]
    problem = _describe_bad_cell(cells[index], decimal)
    count = f" ({len(bad)} of its {len(rows)} cells cannot be used)" if len(bad) > 1 else ""
    raise InputError(
        f"{path}, line {line}, column {name!r}{count}: {problem}, or leave the column out by "
        "listing the others in --data.columns."
    )


def _describe_bad_cell(cell: str, decimal: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in, remove the row"
    if is_missing(cell) or is_number(cell, decimal):
        return f"{cell!r:.60} is not a finite number. Replace it, remove the row"
    if is_number(cell):
        return f"{cell!r:.60} does not fit the decimal mark {decimal!r}. Use one mark throughout"
    if _DATE_OR_TIME.match(cell):
        return f"{cell!r:.60} is a date or a time. Turn it into a number"
    return f"{cell!r:.60} is text. Write a plain number, set --data.label_column for classes"


def _labels(rows: list[Row], index: int, name: str, decimal: str, path: Path) -> np.ndarray:
    for row in rows:
        if not row.cells[index]:
            raise InputError(
                f"{path}, line {row.line}, column {name!r}: the label is empty. "
                "Fill it in, or remove the row."
            )
    cells = [tidy_name(row.cells[index]) for row in rows]
    numbers = np.array(parse_numbers(cells, decimal))
    # As numbers, 2 comes before 10, and 1.0 is the same class as 1.
    return numbers if np.isfinite(numbers).all() else np.array(cells)
