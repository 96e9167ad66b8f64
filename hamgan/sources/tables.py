"""A table as training sees it: each column with mean 0 and deviation 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.sources.labels import no_labels, number_classes
from hamgan.sources.sheets.numeric_table import Table
from hamgan.sources.sheets.reading import origin_of, read_numbers
from hamgan.sources.source import MemorySource
from hamgan.sources.spec import DataSpec

TABLE_OPTIONS = ("columns", "label_column", "encoding", "delimiter", "decimal", "header")


def open_table(source: Any, labelled: bool, **options: Any) -> "TableSource":
    """`source` is the path of a table's file, or a DataFrame."""
    if labelled and "label_column" not in options:
        raise no_labels(origin_of(source), "Name their column with --data.label_column")
    return TableSource(read_numbers(source, labelled, **options), origin_of(source))


class TableSource(MemorySource):
    def __init__(self, table: Table, origin: str) -> None:
        # Adding 0 makes -0.0 and 0.0 the same to the fingerprint.
        values = np.ascontiguousarray(table.values, np.float64) + 0.0
        constant = (values == values[0]).all(axis=0)
        # An exact division by a power of two keeps the squares from overflowing or vanishing.
        unit = np.ldexp(0.5, np.frexp(np.abs(values).max(axis=0))[1])
        small = values / unit
        mean = np.where(constant, small[0], small.mean(axis=0))
        deviation = np.where(constant, 0.0, small.std(axis=0))
        standardised = (small - mean) / np.where(constant, 1.0, deviation)
        classes, labels = number_classes(table.labels, origin)
        spec = DataSpec(
            shape=(len(table.columns),),
            offset=tuple((mean * unit).tolist()),
            scale=tuple((deviation * unit).tolist()),
            columns=table.columns,
            classes=classes,
        )
        super().__init__(spec, torch.from_numpy(standardised), labels)
        self._values = torch.from_numpy(values)

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        # The values as read: the last digit of a mean may differ between machines.
        yield self._values
        yield self._labels
