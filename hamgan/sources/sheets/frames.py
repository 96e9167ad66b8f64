"""Turns Parquet files and DataFrames into cells."""

import base64
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hamgan.sources.sheets.cells import Cells, Storage, as_text
from hamgan.sources.sheets.csv_text import Row
from hamgan.sources.sheets.limits import check_size
from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.sources.sheets.workbooks import Page
from hamgan.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    return Page(path, sheet).rows


def read_parquet(path: Path) -> "pd.DataFrame":
    import pyarrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            check_size(str(path), file.metadata.num_rows, file.metadata.num_columns)
            table = file.read(use_pandas_metadata=True)
        frame = table.to_pandas()
    except pyarrow.ArrowException as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Write it again.") from error
    for name, array in zip(table.column_names, table.columns, strict=True):
        has_gaps = array.null_count and pyarrow.types.is_integer(array.type)
        if has_gaps and name in frame and frame[name].dtypes == np.float64:
            frame[name] = _from_arrow(array).array
    return frame


def parquet_types(path: Path) -> dict[str, Any]:
    from pyarrow import parquet

    return {tidy_name(field.name): field.type for field in parquet.read_schema(path)}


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


def series_cells(name: str, series: "pd.Series", arrow: Any = None) -> Cells | None:
    """Return None for a column of lists or the like. `arrow` is its type in a Parquet file."""
    import pandas as pd
    import pyarrow

    if is_arrow_backed := isinstance(series.dtype, pd.ArrowDtype):
        arrow, series = series.dtype.pyarrow_dtype, _from_arrow(pyarrow.array(series))
    storage = Storage(dtype_name(series), is_arrow_backed=is_arrow_backed)
    if arrow is not None:
        schema = pyarrow.schema([("", arrow)]).serialize()
        storage = replace(storage, arrow=base64.b64encode(schema).decode())
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = [as_text(each) for each in series.cat.categories]
        storage = replace(storage, categories=categories, ordered=bool(series.cat.ordered))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)  # local time; the storage keeps the zone
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):
        return None
    # Keep numpy's own scalars, as a float32 has fewer digits than the Python float made from it.
    values = list(values.to_numpy() if storage.dtype.lower().startswith("float") else values)
    cells = Cells.of(name, [*map(as_text, values), *[""] * bool((codes < 0).any())])
    return Cells(name, cells.spellings, cells.codes[codes], storage)


def dtype_name(series: "pd.Series") -> str:
    """Return the name of the type, with that of the categories or the objects that it holds."""
    name = str(series.dtype)
    if name == "category":
        inner = dtype_name(series.cat.categories.to_series())
        return name if Storage(inner).is_text else f"category of {inner}"
    if name != "object":
        return name
    kinds = sorted({type(value).__name__ for value in series.dropna()})
    return name if kinds in ([], ["str"]) else f"object of {' and '.join(kinds)}"


def arrow_type(stored: str) -> Any:
    """Return the type that `Storage.arrow` stands for."""
    import pyarrow

    return pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored))).field(0).type


def _from_arrow(array: Any) -> "pd.Series":
    """Whole numbers stay whole beside gaps."""
    import pandas as pd
    import pyarrow

    if pyarrow.types.is_integer(array.type):
        return array.to_pandas(types_mapper=pd.ArrowDtype).astype(
            str(array.type).title().replace("Uint", "UInt")
        )
    return array.to_pandas()
