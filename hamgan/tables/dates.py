"""The calendar. A date is a number of seconds since 1970, on the table's own clock."""

import numpy as np

DAY = 86_400


def to_datetimes(seconds: np.ndarray) -> np.ndarray:
    ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64).astype("datetime64[us]")
    return np.where(np.isnan(seconds), np.datetime64("NaT"), ticks)


def to_seconds(moments: np.ndarray) -> np.ndarray:
    ticks = moments.astype("datetime64[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)


def weekday(seconds: np.ndarray) -> np.ndarray:
    """Return the day of the week, where Monday is 0."""
    return (np.floor(seconds / DAY) + 3) % 7


def year(seconds: np.ndarray) -> np.ndarray:
    return to_datetimes(seconds).astype("datetime64[Y]").astype(int) + 1970
