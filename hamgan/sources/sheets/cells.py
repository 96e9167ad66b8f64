"""A table's cells as text, whatever kind of file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hamgan.support.errors import InputError


@dataclass
class Cells:
    """One column. Each spelling is kept once, so that it is parsed once.

    Attributes:
        name: The column's name.
        spellings: Its distinct cells, with "" for a missing value.
        codes: Each row's index in `spellings`.
        dtype: The name of its pandas type, where the source has types.
    """

    name: str
    spellings: list[str]
    codes: np.ndarray
    dtype: str = ""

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
    """

    origin: str
    columns: list[Cells]
    lines: Any = None
    delimiter: str = ","
    decimal: str | None = "."
    types: dict[str, str] = field(default_factory=dict)

    def line(self, row: int) -> int:
        return row + 1 if self.lines is None else int(self.lines[row])

    def fault(self, column: Cells, spelling: int, problem: str) -> InputError:
        """Return an error that points at the first cell with this spelling."""
        line = self.line(int((column.codes == spelling).argmax()))
        return InputError(
            f"{self.origin}, {'row' if self.lines is None else 'line'} {line}, column "
            f"{column.name!r}: {column.spellings[spelling]!r:.60} {problem}."
        )
