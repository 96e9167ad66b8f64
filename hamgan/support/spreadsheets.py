"""Writes CSV files that a spreadsheet can open without running anything."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import IO, Any

# A sign starts no formula if it stands alone, or before a plain number or a phone number.
_HARMLESS = r"[-+]*$|\d+([.,]\d+)?$|(?<=\+)\d[\d ().-]{7,}(x\d+)?$"
_FORMULA = re.compile(rf"[\t\r\n]|\s*[=@＝＠＋－]|\s*[-+](?!{_HARMLESS})")


def escape_formula(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{text}" if _FORMULA.match(text) else text


@contextmanager
def csv_writer(file: IO[bytes], texts: Collection[str], delimiter: str = ",") -> Iterator[Any]:
    """Yield a `csv.writer` whose encoding and quoting suit `texts`, the words that it will get."""
    # Without a byte-order mark, Excel reads UTF-8 in a Windows code page.
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    # A spreadsheet may split at another mark than ours, which would start a cell inside a word.
    splits = any(_FORMULA.match(part) for text in texts for part in re.split("[,;\t]", text)[1:])
    quoting: Any = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    wrapper = io.TextIOWrapper(file, encoding, newline="")
    try:
        yield csv.writer(wrapper, delimiter=delimiter, quoting=quoting)
    finally:
        wrapper.detach()
