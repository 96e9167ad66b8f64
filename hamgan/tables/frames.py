"""Turns a table's values into a DataFrame."""

from typing import TYPE_CHECKING

import numpy as np

from hamgan.tables.column_types import Column
from hamgan.tables.entities import with_invented
from hamgan.tables.pandas_types import series_of

if TYPE_CHECKING:
    import pandas as pd


def to_frame(columns: list[Column], values: np.ndarray, seed: int = 0) -> "pd.DataFrame":
    import pandas as pd

    columns, values = with_invented(columns, values, seed)
    return pd.DataFrame({c.name: series_of(c, values[:, k]) for k, c in enumerate(columns)})
