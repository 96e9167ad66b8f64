"""One column's cells, with what every guess at its type asks of them."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from hamgan.sources.sheets.cells import Cells, Sheet
from hamgan.sources.sheets.csv_numbers import is_missing
from hamgan.support.errors import InputError

#: With this share of numbers or dates in a column, its other cells are taken for typos.
MOSTLY = 0.8


class ColumnCells:
    """Arrays have one entry for each distinct spelling.

    Attributes:
        missing: Which spellings mark a gap. `also_missing` names further ones, in lower case.
        filled: The others.
        size: The number of rows that have no gap.
    """

    def __init__(self, sheet: Sheet, cells: Cells, also_missing: Iterable[str] = ()) -> None:
        self.sheet, self.cells, self.name = sheet, cells, cells.name
        self.counts = cells.counts()
        self.spellings = np.array(cells.spellings, object)
        others = set(also_missing)
        self.missing = np.array([is_missing(c) or c.lower() in others for c in cells.spellings])
        self.filled: list[str] = self.spellings[~self.missing].tolist()
        self.size = int(self.counts[~self.missing].sum())

    @cached_property
    def words(self) -> str:
        """The name in lower case, with spaces between its words: `customerID` is "customer id"."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=[A-Z][a-z])", " ", self.name)
        return " ".join(re.findall(r"[^\W_]+|#", spaced.lower()))

    @property
    def probe(self) -> list[str]:
        """Up to a few hundred of the filled cells."""
        return self.filled[:: len(self.filled) // 200 + 1]

    @property
    def is_nearly_unique(self) -> bool:
        once = int((self.counts[~self.missing] == 1).sum())
        return once > max(20, 0.2 * self.size) or once >= max(5, 0.8 * self.size)

    def share_read(self, values: np.ndarray) -> float:
        return float(self.counts[np.isfinite(values) & ~self.missing].sum() / self.size)

    def unread(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) & ~self.missing

    def fields(self, gaps: np.ndarray | None = None) -> dict[str, Any]:
        """Return the arguments that every type of column takes."""
        gaps = self.missing if gaps is None else gaps
        usual = self.spellings[np.argmax(self.counts * gaps)] if gaps.any() else ""
        usual = "" if "inf" in usual.lower() else usual
        storage = self.cells.storage
        return {"name": self.name, "storage": storage, "gap": usual, "has_gaps": bool(gaps.any())}

    def advice(self, kind: str) -> str:
        return self.sheet.advice(self.name, kind)

    def error(self, bad: np.ndarray, problem: str, kind: str = "category") -> InputError:
        fix = f"Correct it, or give the column's type: {self.advice(kind)}"
        return self.sheet.fault(self.cells, int(bad.argmax()), f"{problem}. {fix}")
