"""Turns a table's values into a DataFrame."""

from typing import TYPE_CHECKING

import numpy as np

from hamgan.tables.column_types import Column

if TYPE_CHECKING:
    import pandas as pd


def to_frame(columns: list[Column], values: np.ndarray, seed: int = 0) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({c.name: c.series(values[:, k]) for k, c in enumerate(columns)})
