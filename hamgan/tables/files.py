"""Writes a table's generated rows as CSV, TSV, a workbook or Parquet."""

import gzip
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hamgan.support.errors import InputError
from hamgan.support.files import replacing
from hamgan.support.spreadsheets import csv_writer, escape_formula
from hamgan.tables.column_types import Column, Number, Ordered
from hamgan.tables.entities import with_invented
from hamgan.tables.frames import to_frame
from hamgan.tables.number_forms import NumberForm
from hamgan.tables.pandas_types import as_arrow
from hamgan.tables.schema import Schema
from hamgan.tables.workbooks import write_workbook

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
    """`seed` chooses the people and identifiers that are invented."""
    name, columns, delimiter = path.name.lower(), schema.columns, schema.delimiter
    if schema.number_columns() is not None:  # as for every other GAN, so that programs can read it
        columns, delimiter = [_with_plain_marks(column) for column in columns], ","
    delimiter = "\t" if ".tsv" in name[-7:] else delimiter if delimiter in ";|" else ","
    with replacing(path.expanduser()) as file:
        if name.endswith(".parquet"):
            _write_parquet(file, schema.columns, values, seed)
        elif name.endswith(".xlsx"):
            write_workbook(file, *with_invented(schema.columns, values, seed))
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                _write_text(packed, *with_invented(columns, values, seed), delimiter)
        else:
            _write_text(file, *with_invented(columns, values, seed), delimiter)


def _write_parquet(file: BinaryIO, columns: list[Column], values: np.ndarray, seed: int) -> None:
    import pyarrow
    from pyarrow import parquet

    frame = to_frame(columns, values, seed)
    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    for index, column in enumerate(columns):
        if column.storage.arrow:
            array = as_arrow(frame[column.name], column.storage.arrow)
            table = table.set_column(index, column.name, array)
    parquet.write_table(table, file)


def _write_text(file: Any, columns: list[Column], values: np.ndarray, delimiter: str) -> None:
    words = [word for c in columns for word in (c.name, *getattr(c, "names", []))]
    for form in (form for c in columns if isinstance(c, Ordered) for form in c.spelling.writers):
        words += [*form.write(np.array([-1234.5, 1234.5])), *getattr(form, "months", ())]
    with csv_writer(file, words, delimiter) as writer:
        writer.writerow(escape_formula(column.name) for column in columns)
        writer.writerows(zip(*map(_texts, columns, values.T), strict=True))


def _texts(column: Column, values: np.ndarray) -> Iterator[str]:
    if not isinstance(column, Ordered):
        yield from map(escape_formula, column.texts(values))
        return
    for start in range(0, len(values), _CHUNK):
        yield from column.texts(values[start : start + _CHUNK])


def _with_plain_marks(column: Column) -> Column:
    if not isinstance(column, Number):
        return column
    forms = [
        replace(form, decimal=".", thousands="")
        if isinstance(form, NumberForm) and not (form.prefix or form.suffix)
        else form
        for form in column.spelling.forms
    ]
    return replace(column, spelling=replace(column.spelling, forms=forms))
