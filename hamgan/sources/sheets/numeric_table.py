"""A table of numbers in its own units, and the choice of its columns."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hamgan.support.errors import InputError

Columns = Sequence[str] | None


@dataclass(frozen=True)
class Table:
    columns: tuple[str, ...]
    values: np.ndarray
    labels: np.ndarray | None = None


def choose_columns(
    names: list[str], columns: Columns, label_column: str | None, origin: str
) -> list[int]:
    """Return the indices of the columns to train on: those asked for, or all but the labels."""
    label = None if label_column is None else find_column(names, label_column, origin)
    if columns is None:
        columns = [name for index, name in enumerate(names) if index != label]
    elif isinstance(columns, str):
        columns = [columns]
    chosen = [find_column(names, column, origin) for column in columns]
    if not chosen:
        raise InputError(f"{origin}: no column is left to train on. Name some in --data.columns.")
    if len({label, *chosen}) <= len(chosen):
        raise InputError(
            f"{origin}: a column is asked for twice. "
            "Name each only once in --data.columns and --data.label_column together."
        )
    return chosen


def find_column(names: list[str], column: str, origin: str) -> int:
    name = tidy_name(str(column))
    if name not in names:
        listed = ", ".join(map(repr, names[:40])) + (", …" if len(names) > 40 else "")
        raise InputError(f"{origin} has no column {name!r}. Choose from {listed}.")
    if names.count(name) > 1:
        raise InputError(f"{origin} has several columns called {name!r}. Rename them.")
    return names.index(name)


def tidy_name(name: str) -> str:
    """Normalise Unicode and spaces, so that names which look the same are equal."""
    return " ".join(unicodedata.normalize("NFC", name).split())
