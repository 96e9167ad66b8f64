"""Skips what stands round a table and is not its data: notes, totals and further header rows."""

import logging
import re
from itertools import groupby

from hamgan.sources.sheets.csv_numbers import is_missing, is_number
from hamgan.sources.sheets.csv_text import PROBED_ROWS, Row

log = logging.getLogger(__name__)

_LEAST_ROWS = 6  # fewer do not show what a row of data looks like
_MOST_NOTES = 20  # rows, above or below
_NO_UNIT = ("", "-")
_SUMS = "(grand )?totals?|sum|summe|gesamt|totale|totaal"
_SUM = re.compile(f"(?i)({_SUMS}):?")
_TOTAL = re.compile(rf"(?i)({_SUMS}|sub-?total|average|mean|median)( \(.*\))?:?")
_NOTE = re.compile(r"(?i)[*†©#]|\(?\d+ rows|(source|note|quelle|exported|generated|printed)s?\b")


def without_notes(rows: list[Row], origin: str) -> list[Row]:
    """Return the header and the data, without the notes beside, above and below them."""
    if len(rows) < _LEAST_ROWS:
        return rows
    rows = _without_side_notes(rows, origin)
    body = rows[min(len(rows) // 2, _MOST_NOTES) :][:PROBED_ROWS]
    usual = sorted(map(_filled, body))[len(body) // 2]
    if usual < 2:
        return rows
    start, stop = _start(rows, usual), _stop(rows, usual)
    if start:
        log.warning(
            f"{origin}: the text above line {rows[start].line} is taken for a title and skipped."
        )
    if stop < len(rows):
        log.warning(
            f"{origin}: the text from line {rows[stop].line} on is taken for notes and skipped."
        )
    return rows[start:stop]


def _without_side_notes(rows: list[Row], origin: str) -> list[Row]:
    """Blank the nearly empty columns that an empty one parts from the table."""
    width = len(rows[0].cells)
    if any(len(row.cells) != width for row in rows) or any(
        all(r.cells) for r in rows[:_MOST_NOTES]
    ):
        return rows
    counts = [
        len(column) - column.count("") for column in zip(*(r.cells for r in rows), strict=True)
    ]
    blocks = [list(block) for used, block in groupby(range(width), lambda k: counts[k] > 0) if used]
    few = min(_MOST_NOTES, max(counts) / 4)
    notes = {k for block in blocks if max(counts[k] for k in block) <= few for k in block}
    if not notes:
        return rows
    line = next(row.line for row in rows if any(row.cells[k] for k in notes))
    log.warning(f"{origin}: the notes beside the table, from line {line} on, are skipped.")
    rows = [Row(r.line, ["" if k in notes else c for k, c in enumerate(r.cells)]) for r in rows]
    return [row for row in rows if any(row.cells)]


def _start(rows: list[Row], usual: int) -> int:
    """Rows of a cell or two, such as a title and a date, end where a full row of names begins."""
    start = next((k for k, row in enumerate(rows[:_MOST_NOTES]) if _filled(row) > 2), 0)
    names = [cell for cell in rows[start].cells if cell]
    is_header = len(names) >= usual and len(set(names)) == len(names) and all(map(_is_wordy, names))
    return start if is_header and _differs_from_data(rows[start], rows[start + 1 :], least=0) else 0


def _stop(rows: list[Row], usual: int) -> int:
    """Notes are rows of a cell or two, which begin with words that are no value of their column."""
    stop = len(rows)
    while stop > max(len(rows) - _MOST_NOTES, _LEAST_ROWS - 2) and _filled(rows[stop - 1]) <= min(
        2, usual - 1
    ):
        stop -= 1
    body = rows[max(stop // 2, stop - PROBED_ROWS) : stop]
    for index in range(stop, len(rows)):
        place, first = next((k, cell) for k, cell in enumerate(rows[index].cells) if cell)
        column = [cell for row in body for cell in row.cells[place : place + 1] if cell]
        is_apart = rows[index].line - rows[index - 1].line > body[-1].line - body[-2].line
        is_alien = " " in first and not any(map(_is_wordy, column))
        is_words = (
            any(map(str.isalpha, first)) and first not in column and not _TOTAL.fullmatch(first)
        )
        if is_words and (is_apart or is_alien or _NOTE.match(first)):
            return index
    return len(rows)


def without_further_headers(
    names: list[str], rows: list[Row], origin: str
) -> tuple[list[str], list[Row]]:
    """Skip rows of units or of a survey's sub-questions, and the header where it comes again."""
    if sum(map(bool, names)) > 1 and (again := [row.line for row in rows if row.cells == names]):
        log.warning(f"{origin}: the header comes again on line {again[0]}, and is skipped.")
        rows = [row for row in rows if row.cells != names] or rows
    for _ in range(2):
        if len(names) < 2 or len(rows) < _LEAST_ROWS + 2:
            break
        said = sum(cell not in _NO_UNIT for cell in rows[0].cells)
        if not (said and _differs_from_data(rows[0], rows[2:], least=min(2, said))):
            break
        log.warning(
            f"{origin}, line {rows[0].line} is taken for a second header row and skipped. "
            "If it is data, set --data.header true."
        )
        names, rows = _joined(names, rows[0].cells), rows[1:]
    return names, rows


def _differs_from_data(row: Row, below: list[Row], least: int) -> bool:
    """Whether all its cells are new words, `least` of them above numbers or usual categories."""
    telling = 0
    for index, cell in enumerate(row.cells):
        if cell in _NO_UNIT:
            continue
        column = [other.cells[index] for other in below if index < len(other.cells)]
        if is_missing(cell) or is_number(cell) or cell in column:
            return False
        column = [each for each in column[:PROBED_ROWS] if not is_missing(each)]
        are_values = all(_has_digits(each) and not _is_wordy(each) for each in column)
        if are_values and _has_digits(cell) and not _is_wordy(cell):
            return False
        telling += bool(column) and (are_values or 4 * len(set(column)) <= len(column))
    return telling >= least


def _joined(names: list[str], below: list[str]) -> list[str]:
    """A name that spans several columns is joined to the one below it in each."""
    joined, group = [], ""
    for index, (name, part) in enumerate(zip(names, below, strict=True)):
        group = name or group
        spans = not name or (names[index + 1 : index + 2] == [""] and below[index + 1])
        whole = " ".join(f"{group} {part}".split()) if spans and part else name
        joined.append("" if whole in joined and not name else whole)
    return joined


def without_totals(rows: list[Row], origin: str, only_a_sum: bool = False) -> list[Row]:
    """Drop last rows that begin with a word for a total, if no other row has it there."""
    for _ in range(min(1 if only_a_sum else _MOST_NOTES, len(rows) - 1)):
        line, cells = rows[-1]
        index, first = next((index, cell) for index, cell in enumerate(cells) if cell)
        is_total = (_SUM if only_a_sum else _TOTAL).fullmatch(first)
        if not is_total or sum(row.cells[index] == first for row in rows) > 1:
            break
        log.warning(f"{origin}, line {line} is taken for a row of totals and skipped.")
        rows = rows[:-1]
    return rows


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_wordy(cell: str) -> bool:
    return sum(map(str.isalpha, cell)) > sum(map(str.isdigit, cell)) or cell[0].isalpha()


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))
