"""Decodes a table file and splits it into rows of cells."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from hamgan.data.sources.table_numbers import is_number
from hamgan.errors import InputError

PROBED_ROWS = 200
# UTF-32 comes first, because its mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
ONE_COLUMN = "\x1f"  # A delimiter that no table has.

log = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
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
        raise InputError(f"{path} is not {encoding} text. Save it as UTF-8 or set --data.encoding.")
    # Joined files have byte-order marks inside, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(content: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        cause = f"{path}, line {line} is not UTF-8"
        mend = "set --data.encoding (such as cp1250, cp1251 or cp932), or save it as UTF-8"
        # Western languages seldom have three letters in a row from outside ASCII.
        if re.search(rb"[\x80-\xff]{3}", content):
            raise InputError(f"{cause}, and its code page is unknown: {mend}.") from error
        log.warning(f"{cause}, so it is read as Windows-1252. If names look wrong, {mend}.")
        return "cp1252"
    return "utf-8"


def split_rows(
    text: str, path: Path, delimiter: str | None, decimal: str | None
) -> tuple[list[Row], str]:
    """The rows that are not empty, and their delimiter."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):  # Excel's own.
        text, delimiter = text[hint.end() - 1 :], delimiter or hint[1]
    if delimiter is None:
        delimiter = _detect_delimiter(text, path, decimal)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"--data.delimiter must be one character, tab or space; got {delimiter!r}."
        )
    return list(_rows(text, path, delimiter)), delimiter


def _detect_delimiter(text: str, path: Path, decimal: str | None) -> str:
    """Of the delimiters that split most rows, the one that leaves most digits in numbers."""
    digits = {}
    for delimiter in "\t;|, ":
        if delimiter == " " and digits:
            break
        try:
            rows = list(islice(_rows(text, path, delimiter), PROBED_ROWS))
        except InputError:
            continue
        rows = rows[len(rows) // 2 :]  # Clear of any title.
        if delimiter == decimal and all(is_number(delimiter.join(row.cells)) for row in rows):
            continue
        if 2 * sum(len(row.cells) > 1 for row in rows) > len(rows):
            numbers = "".join(cell for row in rows for cell in row.cells if is_number(cell))
            digits[delimiter] = sum(map(str.isdigit, numbers))
    return max(digits, key=lambda delimiter: digits[delimiter], default=ONE_COLUMN)


def _rows(text: str, path: Path, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows below it without a word.
            if reader.line_num > line + 1 and _holds_rows(cells, delimiter):
                raise csv.Error("a quote runs on over the rows below")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Close or remove the quote.") from error


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        line.count(delimiter) == len(cells) - 1 > 0 and any(map(is_number, line.split(delimiter)))
        for line in inner_lines
    )
