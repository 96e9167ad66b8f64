"""Writes a column's real values back, and says what does not come out as it came in."""

import logging
import re

import numpy as np

from hamgan.sources.sheets.frames import dtype_name
from hamgan.tables.column_cells import ColumnCells
from hamgan.tables.column_types import Column, Fresh, Ordered
from hamgan.tables.pandas_types import series_of

log = logging.getLogger(__name__)

_LIKE_A_VALUE = re.compile(r"\W?\d{1,4}[^\w-].*|\d{1,4}-\w{1,3}(\W.*)?")


def check_write_back(column: Column, cells: ColumnCells, values: np.ndarray) -> None:
    """`values` has the value of each of the cells' spellings."""
    storage = column.storage
    if isinstance(column, Fresh):
        fix = f"To have its cells copied: {cells.advice('category')}"
        if column.is_placeholder:
            log.warning(f"{column.name} has no pattern, so samples get placeholders. {fix}")
        elif not column.role and all(map(_LIKE_A_VALUE.fullmatch, cells.probe)):
            log.warning(
                f"{column.name} is no number or date in a known spelling, so samples keep only its "
                f"pattern. For dates, give their format as its type. {fix}"
            )
    elif isinstance(column, Ordered) and storage.is_text:
        texts = np.array(column.texts(values), object)
        differs = texts != cells.spellings
        differs[values == 0] &= np.array(["-" not in c for c in cells.spellings[values == 0]], bool)
        if differs.any():  # other than -0.0
            worst = np.argmax(cells.counts * differs)
            log.warning(
                f"{column.name} will not come back quite as it came: "
                f"{cells.counts[differs].sum():,} of its cells would differ, such as "
                f"{cells.spellings[worst]!r} as {texts[worst]!r}."
            )
    elif storage.dtype and not storage.is_arrow_backed:
        made = dtype_name(series_of(column, values[:100]))
        if made != storage.dtype and not np.isnan(values[:100]).all():
            log.warning(f"{column.name} has the type {storage.dtype}. Its samples will be {made}.")
