"""Tells a table's title, header and data apart."""

import logging
from collections import Counter
from itertools import pairwise
from pathlib import Path

from hamgan.sources.sheets.csv_numbers import is_missing, is_number
from hamgan.sources.sheets.csv_text import PROBED_ROWS, Row, past_any_title
from hamgan.sources.sheets.numeric_table import tidy_name
from hamgan.support.errors import InputError

log = logging.getLogger(__name__)


def split_header(
    rows: list[Row], path: Path, header: bool | None, mixed: bool = False
) -> tuple[list[str], list[Row]]:
    """Return the header's names ("" where there is none), and rows of data of equal width."""
    if mixed and not rows:
        raise InputError(f"{path} is empty. Give a table with a header and some rows.")
    if not mixed and not _has_numbers(rows):
        seen = f" Line {rows[-1].line} holds {rows[-1].cells!r:.60}." if rows else ""
        raise InputError(
            f"{path} holds no numbers.{seen} Give a table of plain numbers, or set "
            "--data.delimiter if its cells were not told apart."
        )
    width = _width(past_any_title(rows))
    start = 0
    # Where rows of data can be all words, only its shape tells a title from a header.
    wordy = mixed and not all(_has_numbers([row]) for row in past_any_title(rows))
    is_title = _is_narrow if wordy else _is_title
    while start + 1 < len(rows) and is_title(rows[start], rows[start + 1], width):
        start += 1
    titles, rows = rows[:start], [_without_comment_mark(rows[start], width), *rows[start + 1 :]]
    rows = _with_equal_widths(rows, path)
    if header is None:
        named = [index for index, top in enumerate(rows[0].cells) if top]
        below = (row.cells[index] for row in rows[1:PROBED_ROWS] for index in named)
        all_text = mixed and not any(map(is_number, below))
        header = _is_header_of_text(rows, path) if all_text else _is_header(rows, path, mixed)
        could_be_names = titles and len(_filled(titles[-1])) > 1
        if not header and could_be_names and not _is_comment(titles[-1], width):
            raise InputError(
                f"{path}, line {titles[-1].line} has {len(titles[-1].cells)} cells above rows of "
                f"{width}. Name every column there, or set --data.header false if it is a title."
            )
    if titles:
        log.warning(f"{path}: the text above line {rows[0].line} is taken for a title and skipped.")
    if len(rows[0].cells) == 1:
        _report_gaps(rows, path)
    if not header:
        return [""] * len(rows[0].cells), rows
    if len(rows) == 1:
        raise InputError(f"{path} has no rows below its header. Add some, or check --data.header.")
    return [tidy_name(cell) for cell in rows[0].cells], rows[1:]


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_number(cell) for row in rows for cell in row.cells)


def _is_narrow(row: Row, below: Row, width: int) -> bool:
    if _is_comment(row, width) or len(row.cells) < width - 1:
        return True
    return width > 1 and len(_filled(row)) == 1 and bool(row.cells[0])


def _is_header_of_text(rows: list[Row], path: Path) -> bool:
    """Names are words, and do not come again in their own columns."""
    first, *below = rows[:PROBED_ROWS]
    again = any(top and top == row.cells[p] for row in below for p, top in enumerate(first.cells))
    if again or all(map(_looks_like_a_value, _filled(first))):
        raise _header_or_data(first, path)
    return True


def _width(rows: list[Row]) -> int:
    """Return the usual number of cells, or 1 for one column among spare delimiters."""
    if len({index for row in rows for index, cell in enumerate(row.cells) if cell}) == 1:
        return 1
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _is_title(row: Row, below: Row, width: int) -> bool:
    filled = _filled(row)
    names_below = len(below.cells) >= width and not any(map(_looks_like_a_value, _filled(below)))
    if _is_comment(row, width):
        bare = _without_comment_mark(row, width)
        return len(_filled(bare)) != width or names_below or _is_comment(below, width)
    if _looks_like_a_value(filled[0]):
        # A date on a line of its own can be part of a title. A number cannot.
        return names_below and len(filled) == 1 < width and not is_number(filled[0])
    if width == 1:
        # Only the words tell a header from a malformed first value, such as "about 1.5".
        return names_below and not any(map(is_number, _filled(below)[0].split()))
    if len(row.cells) < width - 1 or (len(filled) == 1 and row.cells[0]):
        return True
    if len(row.cells) < width:
        return names_below or not any(map(is_number, filled))
    stands_apart = below.line > row.line + 1 or len(filled) < len(_filled(below)) - 1
    return names_below and (stands_apart or len(filled) == 1 or len(row.cells) > len(below.cells))


def _is_header(rows: list[Row], path: Path, mixed: bool) -> bool:
    """Judge the first row by its cells above the columns that hold numbers."""
    first, *below = rows[:PROBED_ROWS]
    columns = [
        (top, cells)
        for top, *cells in zip(first.cells, *(row.cells for row in below), strict=True)
        if top and any(map(is_number, cells or [top]))
    ]
    numbers = [top for top, _ in columns if is_number(top)]
    words = [top for top, _ in columns if not _looks_like_a_value(top)]
    if words and not numbers:
        return True
    # Years as names, beside a name above text: country,2019,2021.
    named_text = mixed and any(
        top and not _looks_like_a_value(top) and all(top != row.cells[index] for row in below)
        for index, top in enumerate(first.cells)
    )
    years = named_text and all(top.isdecimal() and 1900 <= int(top) <= 2100 for top in numbers)
    if not words and not years and not _could_be_numbered_columns(columns):
        return False
    raise _header_or_data(first, path)


def _header_or_data(first: Row, path: Path) -> InputError:
    return InputError(
        f"{path}, line {first.line} ({first.cells!r:.60}) could be the header or a row of data. "
        "Set --data.header to true or false."
    )


def _could_be_numbered_columns(columns: list[tuple[str, list[str]]]) -> bool:
    """Recognise headers like 0, 1, 2 (from pandas), years, or wavelengths above decimal values."""
    if not columns or not all(top.isdecimal() and len(top) < 10 for top, _ in columns):
        return False
    tops = [int(top) for top, _ in columns]
    steps = {right - left for left, right in pairwise(tops)}
    whole_below = any(cell.lstrip("-").isdecimal() for _, cells in columns for cell in cells)
    if not steps:
        return tops == [0] and not whole_below
    return (steps == {1} and (tops[0] == 0 or 1900 <= tops[0] <= 2100)) or (
        min(steps) > 0 and not whole_below
    )


def _with_equal_widths(rows: list[Row], path: Path) -> list[Row]:
    """Allow spare delimiters at the ends of rows, but no other difference in width."""
    first = rows[0]
    width = len(first.cells)
    if not first.cells[-1]:
        width = min(width, max(map(_used_width, rows)))
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} cell(s), {row.cells!r:.60}, but "
                f"line {first.line} has {width}. Fix or remove the row, or set --data.delimiter."
            )
        del row.cells[width:]
    return rows


def _used_width(row: Row) -> int:
    return next((len(row.cells) - k for k, cell in enumerate(reversed(row.cells)) if cell), 1)


def _report_gaps(rows: list[Row], path: Path) -> None:
    """With one column, an empty row and an empty cell look the same."""
    gaps = [row.line + 1 for row, below in pairwise(rows) if below.line > row.line + 1]
    if gaps:
        log.warning(f"{path}: empty rows are skipped, the first of them on line {gaps[0]}.")


def _without_comment_mark(row: Row, width: int) -> Row:
    """numpy.savetxt writes its header after a #."""
    first, *others = row.cells
    if first == "#" and len(others) == width:
        return Row(row.line, others)
    return Row(row.line, [first.removeprefix("# "), *others])


def _is_comment(row: Row, width: int) -> bool:
    # "#" alone is a common column name, and "#N/A" is a spreadsheet's missing value.
    return row.cells[0].startswith("# ") or (row.cells[0] == "#" and len(row.cells) != width)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _looks_like_a_value(cell: str) -> bool:
    """Recognise a number, a malformed one such as 5% or <0.1, or a mark for a missing one."""
    if cell in ("#", "%"):
        return False
    return is_missing(cell) or is_number(cell) or not any(map(str.isalpha, cell))
