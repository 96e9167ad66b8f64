"""A table's cells as text, whatever kind of file they came from."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hamgan.sources.sheets.advice import sentence, types_option
from hamgan.support.errors import InputError


@dataclass(frozen=True)
class Storage:
    """How a source that has types holds a column.

    Attributes:
        dtype: Its pandas type, such as "Int32", "category of int64" or "object of UUID".
        categories: The categories of a categorical column in their order, which may be `ordered`.
        arrow: Its Arrow type, serialised, in a Parquet file or where pandas `is_arrow_backed`.
        cell_format: The format of its numbers or dates in a workbook.
    """

    dtype: str = ""
    categories: list[str] | None = None
    ordered: bool = False
    arrow: str = ""
    is_arrow_backed: bool = False
    cell_format: str = ""

    @property
    def is_text(self) -> bool:
        is_string = self.dtype.partition("[")[0] in ("", "object", "str", "string")
        return is_string and not self.cell_format

    @property
    def zone(self) -> str:
        is_zoned = self.dtype.startswith("datetime64") and ", " in self.dtype
        return self.dtype.partition(", ")[2].removesuffix("]") if is_zoned else ""


@dataclass
class Cells:
    """One column. Each spelling is kept once, so that it is parsed once.

    Attributes:
        name: The column's name.
        spellings: Its distinct cells, with "" for a missing value.
        codes: Each row's index in `spellings`.
        storage: How it is held, where the source has types.
    """

    name: str
    spellings: list[str]
    codes: np.ndarray
    storage: Storage = Storage()

    @classmethod
    def of(cls, name: str, cells: Sequence[str]) -> "Cells":
        indices: dict[str, int] = {}
        codes = [indices.setdefault(cell, len(indices)) for cell in cells]
        return cls(name, list(indices), np.array(codes, np.int32))

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.spellings))


@dataclass
class Sheet:
    """The columns of a table.

    Attributes:
        origin: What messages call the table.
        lines: Each row's line in the file. Without them, rows are counted from 1.
        delimiter: The delimiter, if the table is a text file.
        decimal: The decimal mark, unless it has yet to be detected.
        types: The column types that follow from the kind of source.
        asked: Those that the user has given, which advice must repeat.
    """

    origin: str
    columns: list[Cells]
    lines: Any = None
    delimiter: str = ","
    decimal: str | None = "."
    types: dict[str, str] = field(default_factory=dict)
    asked: dict[str, str] = field(default_factory=dict)

    def line(self, row: int) -> int:
        return row + 1 if self.lines is None else int(self.lines[row])

    def advice(self, name: str, kind: str) -> str:
        return types_option(self.asked | {name: kind})

    def fault(self, column: Cells, spelling: int, problem: str) -> InputError:
        """Return an error that points at the first cell with this spelling."""
        line = self.line(int((column.codes == spelling).argmax()))
        return InputError(
            f"{self.origin}, {'row' if self.lines is None else 'line'} {line}, column "
            f"{column.name!r}: {column.spellings[spelling]!r:.60} {sentence(problem)}"
        )


def as_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return datetime.datetime.isoformat(value, " ")
    if isinstance(value, np.floating) and value.dtype != np.float64:
        return str(value)
    return repr(float(value)) if isinstance(value, float) else str(value)
