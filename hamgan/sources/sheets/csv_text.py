"""Decodes a table file and splits it into rows of cells."""

import codecs
import csv
import gzip
import logging
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hamgan.sources.sheets import limits
from hamgan.sources.sheets.csv_numbers import is_number
from hamgan.sources.sheets.limits import FILE_BYTES, too_large
from hamgan.support.errors import InputError

PROBED_ROWS = 200
# UTF-32 comes first, because its mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp850", "mac_roman")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
ONE_COLUMN = "\x1f"  # A delimiter that no table has.

log = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(path: Path, encoding: str | None) -> str:
    content = _unpacked(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise InputError(
            f"{path} is a workbook or an archive, not text. Give it its own ending (.xlsx, .xls "
            "or .parquet), or save it as CSV."
        )
    encoding = encoding or _detect_encoding(content, path)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(
            f"--data.encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252."
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is not {encoding} text ({error}). Save it as UTF-8, or set --data.encoding."
        ) from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}, line {line} holds a NUL character. Remove it, or set --data.encoding."
        )
    # Joined files have byte-order marks inside, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return file.read()
        content = bytearray()
        try:
            with gzip.open(file) as packed:
                while part := packed.read(2**24):
                    content += part
                    if len(content) > FILE_BYTES:
                        raise too_large(str(path), "bytes once unpacked", FILE_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is cut short or damaged ({error}). Pack it again.") from error
        return bytes(content)


def _detect_encoding(content: bytes, path: Path) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if start.count(0) > len(start) / 8:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        cause = f"{path}, line {line} is not UTF-8"
        readings = _readings(content, error.start)
        fix = f"save it as UTF-8, or give the one of these that reads right: {readings}"
        runs = re.findall(rb"[\x80-\xff]+", content[error.start :][: 2**20])
        valid = sum(len(run.decode("utf-8", "ignore")) > 0 for run in runs)
        if not content[: error.start].isascii() or valid > len(runs) / 10:
            raise InputError(f"{cause}, though other parts may be. Edit it, or {fix}.") from error
        # Western languages seldom have three letters in a row from outside ASCII.
        if sum(len(run) > 2 for run in runs) > len(runs) / 4 or "cp1252" not in readings:
            raise InputError(f"{cause}, and its code page is unknown: {fix}.") from error
        log.warning(f"{cause}, so it is read as Windows-1252. If names look wrong, {fix}.")
        return "cp1252"
    return "utf-8"


def _readings(content: bytes, place: int) -> str:
    """List the code pages that fit the file, each with what it makes of the letters at `place`."""
    letters = re.match(rb"[\x80-\xff@-z]{1,8}", content[place : place + 8])
    found = []
    for encoding in _CODE_PAGES:
        with suppress(UnicodeError):
            content.decode(encoding)
            shown = letters[0].decode(encoding, "ignore") if letters else ""
            found.append(f"--data.encoding {encoding} ({shown!r})")
    return ", ".join(found)


def split_rows(
    text: str, path: Path, delimiter: str | None, decimal: str | None, mixed: bool = False
) -> tuple[list[Row], str]:
    """Return the non-empty rows, and their delimiter. A `mixed` table may be all text."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):  # Excel's own.
        text, delimiter = text[hint.end() - 1 :], delimiter or hint[1]
    if delimiter is None:
        delimiter = _detect_delimiter(text, path, decimal, mixed)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"--data.delimiter must be one character, tab or space; got {delimiter!r}."
        )
    if mixed:
        _check_size(text, path, delimiter)
    rows = list(_rows(text, path, delimiter))
    if '"' in text:
        _check_quotes_close(rows, delimiter, path)
    return rows, delimiter


def _check_size(text: str, path: Path, delimiter: str) -> None:
    """Refuse too many cells before they fill the memory."""
    lines, marks = text.count("\n") - 1, text.count(delimiter)
    if lines <= limits.ROWS and lines + marks <= limits.CELLS:
        return
    if '"' not in text and delimiter != " ":
        limits.check_size(str(path), lines, 1 + marks // max(lines + 1, 1))
    # Quotes may hide delimiters and line ends, so these rows are counted, but not kept.
    rows = cells = 0
    with suppress(csv.Error):  # which `_rows` reports
        for row in csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True):
            rows, cells = rows + bool(row), cells + len(row)
            limits.check_size(str(path), rows - 1, cells // max(rows, 1))


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _detect_delimiter(text: str, path: Path, decimal: str | None, mixed: bool) -> str:
    """Of the delimiters that split most rows, choose the one that leaves most digits in numbers.

    Text holds stray delimiters, so in a mixed table rows of one width count for more.
    """
    merits: dict[str, tuple[int, int]] = {}
    fallback = ONE_COLUMN
    for delimiter in "\t;|, ":
        if delimiter == " " and merits:
            break
        try:
            probed = list(islice(_rows(text, path, delimiter), PROBED_ROWS))
        except InputError:  # With the wrong delimiter, a long row can be one endless cell.
            continue
        if delimiter == "," and _is_one_column_with_commas(probed, decimal):
            return ONE_COLUMN
        rows = past_any_title(probed)
        digits = sum(sum(map(str.isdigit, c)) for row in rows for c in row.cells if is_number(c))
        if _mostly_split(rows):
            even = max(Counter(len(row.cells) for row in probed if row.cells[1:]).values())
            if not mixed or delimiter != " " or (digits and probed[0].cells[1:]):
                merits[delimiter] = even if mixed else 0, digits
        elif delimiter != " " and _mostly_split(probed):  # a short table above a footer
            fallback = delimiter
    return max(merits, key=lambda delimiter: merits[delimiter], default=fallback)


def _mostly_split(rows: list[Row]) -> bool:
    return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)


def past_any_title(rows: list[Row]) -> list[Row]:
    """Return a few rows that show what the table's data looks like."""
    return rows[min(len(rows), PROBED_ROWS) // 2 : PROBED_ROWS]


def _is_one_column_with_commas(rows: list[Row], decimal: str | None) -> bool:
    """1,5 alone could be two columns. It is not if some lines, such as 2, have no comma."""
    lines = [",".join(row.cells) for row in rows]
    if not all(map(is_number, lines[len(lines) // 2 :])):
        return False
    some_whole = any("," not in line for line in lines if is_number(line))
    one_name = all("," not in line for line in lines if not is_number(line))
    return decimal == "," or (some_whole and one_name)


def _rows(text: str, path: Path, delimiter: str) -> Iterator[Row]:
    lines = _lines(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line} cannot be split into cells ({error}). "
            "Look for a quote that is never closed."
        ) from error


def _check_quotes_close(rows: list[Row], delimiter: str, path: Path) -> None:
    """An open quote in a column that is not read would swallow rows without a word."""
    for row in rows:
        for inner_line in (line for cell in row.cells for line in cell.split("\n")[1:]):
            inner = inner_line.split(delimiter)
            if len(inner) == len(row.cells) > 1 and any(map(is_number, inner)):
                raise InputError(
                    f"{path}, line {row.line}: a quote runs on over the rows below. "
                    "Close it, or remove it."
                )
