"""Finds the format of a column of dates or times, and reads and writes it."""

import re
from datetime import datetime
from itertools import product

import numpy as np

DAY = 86_400

_DATES = [
    *(mark.join(order) for mark in "-/." for order in (["%Y", "%m", "%d"], ["%d", "%m", "%Y"])),
    *(mark.join(["%m", "%d", year]) for mark in "-/" for year in ("%Y", "%y")),
    *(mark.join(["%d", "%m", "%y"]) for mark in "-/."),
    *(mark.join(["%d", "%b", year]) for mark in "- " for year in ("%Y", "%y")),
    *("%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%Y-%m", "%Y/%m", "%m/%Y"),
    *("%b %Y", "%B %Y"),
]
_TIMES = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_FORMATS = [*_DATES, *_TIMES, *map("".join, product(_DATES, (" ", "T", ", "), _TIMES))]
_LIKE_A_DATE = re.compile(r"\d[-/.]\w{1,3}[-/.]\d|\d:\d\d|\d[-/]\d|^[\w ,]{3,14} \d\d(\d\d)?\b")
_ZONE = re.compile(r"(?<=:\d\d)(?:\.\d+)?( ?(?:Z|UTC|[-+]\d\d:?\d\d))$")


def candidate_formats(cells: list[str]) -> list[str]:
    """Return the formats that fit any of a few cells. A time zone that all share is plain text."""
    probes = [c for c in cells[:: len(cells) // 8 + 1] if len(c) < 48 and _LIKE_A_DATE.search(c)]
    if not probes:
        return []
    zones = {found[1] for cell in cells if (found := _ZONE.search(cell))}
    zone = "%z" if len(zones) > 1 else "".join(zones)
    found_formats: list[str] = []
    for cell in probes:
        timed = ":" in cell
        for pattern in _FORMATS:
            alike = timed == (":" in pattern) and all((m in cell) == (m in pattern) for m in "/,")
            if alike and pattern + zone not in found_formats and _fits(cell, pattern + zone):
                found_formats.append(pattern + zone)
    return found_formats


def _fits(cell: str, pattern: str) -> bool:
    try:
        datetime.strptime(re.sub(r"(?<=\.\d{6})\d{1,3}", "", cell), pattern)
    except ValueError:
        return False
    return True


def parse_dates(cells: list[str], pattern: str) -> np.ndarray:
    """Return seconds since 1970, and NaN for a cell that does not fit."""
    import pandas as pd

    pattern = pattern.replace("%-", "%")
    texts = pd.Series(cells, dtype=object)
    seconds = np.full(len(cells), np.nan)
    # Programs leave out a fraction that is zero, and spreadsheets a time that is midnight.
    for form in dict.fromkeys([pattern, pattern.replace(".%f", ""), re.sub(" %H.*", "", pattern)]):
        if (left := np.isnan(seconds)).any():
            moments = pd.to_datetime(texts[left], format=form, errors="coerce", utc=True)
            ticks = moments.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
            seconds[left] = np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)
    return seconds


def as_written(pattern: str, cells: list[str], seconds: np.ndarray, decimals: int) -> str:
    """Return the pattern without the leading zeros that the cells leave out."""
    cells, seconds = cells[:: len(cells) // 200 + 1], seconds[:: len(cells) // 200 + 1]

    def matches(form: str) -> int:
        return sum(map(str.__eq__, format_dates(seconds, form, decimals), cells))

    groups = "", "d", "dm", "HI", "dHI", "dmHI"
    return max((re.sub(f"%([{g}#])", r"%-\1", pattern) for g in groups), key=matches)


def format_dates(seconds: np.ndarray, pattern: str, decimals: int) -> list[str]:
    """Format like strftime, with %-d and its like on every system, and `decimals` digits for %f."""
    # The mark goes before a field whose zero is to be dropped.
    pattern = pattern.replace("%-", "\x01%").replace("%z", "+00:00")
    texts = []
    for moment in to_datetimes(seconds).tolist():
        own = pattern.replace("%f", f"{moment.microsecond:06}"[: decimals or 1])
        texts.append(moment.strftime(own).replace("\x010", "").replace("\x01", ""))
    return texts


def to_datetimes(seconds: np.ndarray) -> np.ndarray:
    ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64).astype("datetime64[us]")
    return np.where(np.isnan(seconds), np.datetime64("NaT"), ticks)


def weekday(seconds: np.ndarray) -> np.ndarray:
    """Return the day of the week, where Monday is 0."""
    return (np.floor(seconds / DAY) + 3) % 7
