"""A mixed table as training sees it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.sources.source import MemorySource
from hamgan.sources.spec import DataSpec
from hamgan.tables.schema import Schema


@dataclass(frozen=True)
class TableSpec(DataSpec):
    """In the data's own units, a category is its index among the names, and a gap is NaN."""

    schema: Schema = None  # type: ignore[assignment]

    @classmethod
    def of(cls, schema: Schema) -> "TableSpec":
        return cls((schema.width,), columns=tuple(schema.names), schema=schema)

    def to_data_units(self, samples: Tensor) -> Tensor:
        schema, samples = self.schema, samples.detach().cpu().double()
        ranks = torch.special.ndtr(samples[:, : len(schema.scored)]).numpy()
        choices = choose(samples[:, len(schema.scored) :].numpy(), schema.sizes)
        return torch.from_numpy(schema.complete(schema.decode(ranks, choices))).contiguous()


def choose(logits: np.ndarray, sizes: list[int]) -> np.ndarray:
    """Return the best option of each choice, where `logits` has all options side by side."""
    choices = np.empty((len(logits), len(sizes)), np.uint8, order="F")
    for index, stop in enumerate(np.cumsum(sizes, dtype=int)):
        choices[:, index] = logits[:, stop - sizes[index] : stop].argmax(axis=1)
    return choices


def one_hot(choices: Any, sizes: list[int]) -> Tensor:
    starts = torch.tensor([0, *sizes]).cumsum(0)[:-1]
    indices = torch.as_tensor(choices).long() + starts
    return torch.zeros(len(indices), sum(sizes)).scatter_(1, indices, 1)


class EncodedRows(MemorySource):
    """Keeps a choice as one byte, and makes its one-hot vector when a batch needs it."""

    def __init__(self, schema: Schema, values: np.ndarray) -> None:
        self.schema, self.values = schema, values
        self.scores, self.choices = schema.encode(values)
        super().__init__(DataSpec((schema.width,)), torch.from_numpy(self.scores))

    def take(self, indices: Tensor) -> tuple[Tensor, None]:
        rows = indices.numpy()
        choices = one_hot(self.choices[rows], self.schema.sizes)
        return torch.cat([torch.from_numpy(self.scores[rows]), choices], 1), None

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        yield torch.from_numpy(np.nan_to_num(self.values, nan=np.inf))
        yield repr([getattr(column, "names", None) for column in self.schema.columns]).encode()
