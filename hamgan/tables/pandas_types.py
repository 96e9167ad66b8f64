"""Gives a column the type that it had in a DataFrame or a Parquet file."""

import ast
import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np

from hamgan.sources.sheets.cells import Storage
from hamgan.sources.sheets.frames import arrow_type
from hamgan.tables.column_types import Column, Moment, Number
from hamgan.tables.dates import to_datetimes

if TYPE_CHECKING:
    import pandas as pd


def _interval(text: str) -> Any:
    import pandas as pd

    closed = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}[text[0] + text[-1]]
    return pd.Interval(*ast.literal_eval(f"({text[1:-1].replace('inf', '1e999')})"), closed)


#: For the types whose names begin so, what undoes `str`. pandas itself parses the others.
_PARSERS: dict[str, Callable[[str], Any]] = {
    r"u?int\d*$": lambda text: int(Decimal(text)),
    "float": float,
    "bool": lambda text: text.lower() == "true",
    "interval": _interval,
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": lambda text: ast.literal_eval(text) if re.match("b['\"]", text) else text.encode(),
    "date$": datetime.date.fromisoformat,
    "time$": datetime.time.fromisoformat,
    "datetime$": datetime.datetime.fromisoformat,
}
#: What a cast raises when the user has given a column another type than it had.
MISFITS = (TypeError, ValueError, ArithmeticError, LookupError, NotImplementedError, SyntaxError)


def series_of(column: Column, values: np.ndarray) -> "pd.Series":
    """Return a Series with the source's own type, or else the natural one."""
    import pandas as pd

    storage = column.storage
    if not storage.dtype:
        return column.natural(values)
    dtype = storage.dtype.removeprefix("category").removeprefix(" of ") or str(
        pd.Series([""]).dtype
    )
    try:
        series = _cast(column, values, dtype)
        if storage.dtype.startswith("category"):
            series = series.astype(
                pd.CategoricalDtype(_categories(storage, dtype), storage.ordered)
            )
    except MISFITS:
        return column.natural(values)
    if storage.is_arrow_backed:
        return pd.Series(pd.arrays.ArrowExtensionArray(as_arrow(series, storage.arrow)))
    return series


def as_arrow(series: "pd.Series", stored_type: str) -> Any:
    """Return an Arrow array of the source's type, unless the values do not fit that."""
    import pyarrow

    array = pyarrow.Array.from_pandas(series)
    with suppress(pyarrow.ArrowException):
        return array.cast(arrow_type(stored_type)) if stored_type else array
    return array


def _categories(storage: Storage, dtype: str) -> "pd.Series | None":
    return None if storage.categories is None else _parsed(storage.categories, dtype)


def _cast(column: Column, values: np.ndarray, dtype: str) -> "pd.Series":
    import pandas as pd

    if isinstance(column, Moment) and dtype.startswith("datetime64"):
        moments = pd.Series(to_datetimes(values))
        if zone := column.storage.zone:
            moments = moments.dt.tz_localize(zone, np.zeros(len(values), bool), "shift_forward")
        return moments.astype(dtype)
    if isinstance(column, Number) and re.match("(?i)u?int\\d|float\\d|timedelta64", dtype):
        return column.natural(values).astype(dtype)
    is_text = dtype.partition("[")[0] in ("object", "str", "string")
    gaps = np.isnan(values) & (not (is_text and column.gap))
    texts = [None if gap else text for text, gap in zip(column.texts(values), gaps, strict=True)]
    return _parsed(texts, dtype)


def _parsed(texts: list[Any], dtype: str) -> "pd.Series":
    import pandas as pd

    name = dtype.removeprefix("object of ").lower()
    parse = next((each for start, each in _PARSERS.items() if re.match(start, name)), str)
    series = pd.Series([None if text is None else parse(text) for text in texts], dtype=object)
    return series if dtype == "date" or dtype.startswith("object") else series.astype(dtype)
