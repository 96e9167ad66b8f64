"""Turns a sheet of a workbook into rows of text."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from pathlib import Path
from typing import Any

from hamgan.sources.sheets.cells import as_text
from hamgan.sources.sheets.csv_numbers import is_number
from hamgan.sources.sheets.csv_text import Row
from hamgan.sources.sheets.limits import check_size
from hamgan.support.errors import InputError

log = logging.getLogger(__name__)

_PROBED = 30  # rows, for the formats of their cells
_CELLS_PER_BYTE = 30  # a file with more is mostly empty


class Page:
    """The named sheet, or else the first that has more than a few lines of text.

    Attributes:
        rows: Its rows that are not empty. Of several empty columns side by side, one is left.
        places: The index in the sheet of each column that is left.
    """

    def __init__(self, path: Path, sheet: str | None) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, PasswordError

        self.path, self.name = path, ""
        found: dict[int, dict[int, str]] = {}
        try:
            with CalamineWorkbook.from_path(str(path)) as book:
                names = book.sheet_names
                if sheet is not None and sheet not in names:
                    raise InputError(f"{path} has no sheet {sheet!r}. Choose from {names}.")
                for name in [sheet] if sheet else names:
                    cells = self._filled(self._values(book, name))
                    if len(cells) > len(found) and not (found and _is_cover(cells)):
                        self.name, found = name, cells
                    if not _is_cover(found):
                        break
        except CalamineError as error:
            fix = "Save it again, or give it the ending of what it is, such as .csv"
            fix = "Save it without a password" if isinstance(error, PasswordError) else fix
            fix = fix if path.stat().st_size else "It is empty: give a table with some rows"
            raise InputError(f"{path} cannot be read as a workbook ({error}). {fix}.") from error
        if sheet is None and len(names) > 1 and found:
            log.warning(f"{path}: the sheet {self.name!r} is read. --data.sheet chooses another.")
        used = {place for cells in found.values() for place in cells}
        self.places = sorted(used | {place - 1 for place in used if place})
        check_size(str(path), len(found), len(used))
        self.rows = [Row(k, [cells.get(p, "") for p in self.places]) for k, cells in found.items()]

    def cell_formats(self, first_line: int) -> list[str]:
        """Return the usual format of each column's numbers or dates; "" for a column of text."""
        formats: list[Counter[str]] = [Counter() for _ in self.places]
        with self._streamed(self.name) as page:
            area = first_line, first_line + _PROBED, 1, self.places[-1] + 1
            for row in page.iter_rows(*area) if page else ():
                for found, cell in zip(formats, (row[p] for p in self.places), strict=True):
                    if cell.value is not None:
                        found["" if isinstance(cell.value, str) else cell.number_format] += 1
        return [max(found, key=found.__getitem__, default="") for found in formats]

    def _values(self, book: Any, name: str) -> Iterator[Sequence[Any]]:
        """calamine is fast, but holds every cell up to the farthest, however empty the sheet is."""
        with self._streamed(name) as page:
            area = (page.max_row or 0) * (page.max_column or 0) if page else 0
            if area > _CELLS_PER_BYTE * self.path.stat().st_size:
                page.reset_dimensions()
                yield from page.values
                return
        whole = book.get_sheet_by_name(name)
        check_size(str(self.path), whole.height, whole.width)
        yield from whole.to_python(skip_empty_area=False)

    def _filled(self, rows: Iterable[Sequence[Any]]) -> dict[int, dict[int, str]]:
        """Return the cells that hold more than spaces, by their lines and their places."""
        found = {}
        for line, values in enumerate(rows, 1):
            texts = ((k, _text(value)) for k, value in enumerate(values) if value not in ("", None))
            if cells := {place: text for place, text in texts if text}:
                found[line] = cells
        return found

    @contextmanager
    def _streamed(self, name: str) -> Iterator[Any]:
        """Yield the sheet as openpyxl reads it, row by row; None for one that only calamine can."""
        from openpyxl import load_workbook

        with warnings.catch_warnings(action="ignore"), self.path.open("rb") as file:
            try:
                page = load_workbook(file, read_only=True, data_only=True)[name]
            except Exception:  # .xls and .ods, and styles that it does not know
                page = None
            yield page if hasattr(page, "iter_rows") else None


def _is_cover(cells: dict[int, dict[int, str]]) -> bool:
    """Whether a sheet holds no more than a few single cells of words, as a "Read me" does."""
    texts = [text for row in cells.values() for text in row.values()] if len(cells) < 20 else None
    return texts is not None and len(texts) == len(cells) and not any(map(is_number, texts))


def _text(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    # A workbook shows 15 digits, and has no whole numbers of its own.
    return f"{value:.15g}" if isinstance(value, float) else as_text(value).strip()
