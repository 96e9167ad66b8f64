"""Writes a table's generated rows as CSV, TSV, a workbook or Parquet."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hamgan.support.errors import InputError
from hamgan.support.files import replacing
from hamgan.support.spreadsheets import csv_writer, escape_formula
from hamgan.tables.column_types import Column, Moment, Number, Ordered
from hamgan.tables.schema import Schema

TABLE_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")
_SHEET_ROWS = 2**20 - 1
_CHUNK = 50_000  # rows as text at once


def check_table_file(path: Path, count: int) -> None:
    if not path.name.lower().endswith(TABLE_ENDINGS) or path.is_dir():
        raise InputError(f"Cannot write rows to {path}. Name a {', '.join(TABLE_ENDINGS)} file.")
    if path.suffix.lower() == ".xlsx" and count > _SHEET_ROWS:
        raise InputError(
            f"A sheet holds up to {_SHEET_ROWS:,} rows. Lower count, or write .csv or .parquet."
        )


def write_table(path: Path, schema: Schema, values: np.ndarray, seed: int = 0) -> None:
    name = path.name.lower()
    with replacing(path.expanduser()) as file:
        if name.endswith(".parquet"):
            schema.frame(values).to_parquet(file, index=False)
        elif name.endswith(".xlsx"):
            _write_workbook(file, schema, values)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                _write_text(packed, schema, values, name.endswith(".tsv.gz"))
        else:
            _write_text(file, schema, values, name.endswith(".tsv"))


def _write_text(file: Any, schema: Schema, values: np.ndarray, tabs: bool) -> None:
    columns, delimiter = schema.columns, schema.delimiter
    if schema.number_columns() is not None:  # as for every other GAN, so that programs can read it
        columns, delimiter = [_with_plain_marks(column) for column in columns], ","
    delimiter = "\t" if tabs else delimiter if delimiter in ";|" else ","
    words = [word for c in columns for word in (c.name, *getattr(c, "names", []))]
    signs = [getattr(c, key, "") for c in columns for key in ("prefix", "suffix", "thousands")]
    with csv_writer(file, words + signs, delimiter) as writer:
        writer.writerow(escape_formula(column.name) for column in columns)
        writer.writerows(zip(*map(_texts, columns, values.T), strict=True))


def _texts(column: Column, values: np.ndarray) -> Iterator[str]:
    if not isinstance(column, Ordered):
        yield from map(escape_formula, column.texts(values))
        return
    for start in range(0, len(values), _CHUNK):
        yield from column.texts(values[start : start + _CHUNK])


def _with_plain_marks(column: Column) -> Column:
    if isinstance(column, Number) and not (column.prefix or column.suffix):
        return replace(column, decimal=".", thousands="")
    return column


def _write_workbook(file: BinaryIO, schema: Schema, values: np.ndarray) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for column in schema.columns:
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

    sheet.append([cell(name) for name in schema.names])
    formats = [_cell_format(column) for column in schema.columns]
    for row in zip(*map(_cell_values, schema.columns, values.T), strict=True):
        sheet.append([None if v is None else cell(v, f) for v, f in zip(row, formats, strict=True)])
    book.save(file)


def _cell_values(column: Column, values: np.ndarray) -> list[Any]:
    typed = replace(column, dtype="").series(values).tolist()
    too_early = isinstance(column, Moment) and column.low < -2.2e9  # workbooks begin in 1900
    too_long = getattr(column, "start", 0) > 1e14  # and keep 15 digits
    if too_early or too_long:
        typed = column.texts(values)
    return [None if gap else value for value, gap in zip(typed, np.isnan(values), strict=True)]


def _cell_format(column: Column) -> str:
    if isinstance(column, Number) and column.step:
        spare = "#" * (column.decimals - column.fewest_decimals) * bool(column.fewest_decimals)
        if column.decimals and not column.fewest_decimals and not (column.prefix or column.suffix):
            return "General"
        places = "0" * (column.fewest_decimals or column.decimals) + spare
        number = ("#,##0" if column.thousands else "0") + (f".{places}" if places else "")
        return f'"{column.prefix}"{number}"{column.suffix}"'.replace('""', "")
    if isinstance(column, Moment):
        fields = {"Y": "yyyy", "y": "yy", "m": "mm", "d": "dd", "b": "mmm", "B": "mmmm", "H": "hh"}
        fields |= {"I": "hh", "M": "mm", "S": "ss", "f": "000", "p": "AM/PM", "z": ""}
        return re.sub(
            r"%(-?)(.)|([^-%/.:, ])",
            lambda found: (
                f"\\{found[3]}" if found[3] else fields.get(found[2], "")[len(found[1]) :]
            ),
            column.format,
        )
    return "General"
