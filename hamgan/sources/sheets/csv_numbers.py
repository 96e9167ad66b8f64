"""Reads numbers as people write them: either decimal mark, and marks between thousands."""

import re
from collections.abc import Iterable

_SPACERS = " '’\u00a0\u202f\u2009"
_THOUSANDS = {".": "," + _SPACERS, ",": "." + _SPACERS}
_LAKHS = {".": "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}", ",": ""}  # 12,34,567
_PATTERNS = {
    decimal: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+{_LAKHS[decimal]})"
        rf"(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    )
    for decimal, marks in _THOUSANDS.items()
}
_TO_PLAIN = {
    decimal: str.maketrans(f"{decimal}−", ".-", marks) for decimal, marks in _THOUSANDS.items()
}
_MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "-", ".", "inf", "-inf", "#n/a", "#div/0!"}
_MISSING |= {f"{sign}{space}-" for sign in "$€£" for space in ("", " ")}  # in accounts


def is_number(cell: str, decimals: str = ".,") -> bool:
    """Return whether the cell is a number under any of these decimal marks."""
    return any(_PATTERNS[decimal].fullmatch(cell) for decimal in decimals)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse_numbers(cells: Iterable[str], decimal: str) -> list[float]:
    """Parse the cells, with NaN for any that is not a number."""
    matches, to_plain = _PATTERNS[decimal].fullmatch, _TO_PLAIN[decimal]
    return [float(cell.translate(to_plain) if matches(cell) else "nan") for cell in cells]


def proves_decimal(cell: str) -> str | None:
    """Return the decimal mark, if the cell is a number under only one. 1,234 fits both."""
    point, comma = _PATTERNS["."].fullmatch(cell), _PATTERNS[","].fullmatch(cell)
    return None if bool(point) == bool(comma) else "." if point else ","
