"""A source over a user's map-style Dataset, whose items are read when they are needed."""

from collections.abc import Sized

import torch
from torch import Tensor
from torch.utils.data import Dataset

from hamgan.sources.items import ItemReader, declared_classes, label_of, stacked
from hamgan.sources.labels import number_classes
from hamgan.sources.source import Source, labels_at
from hamgan.support.errors import InputError
from hamgan.support.randomness import seeded


class DatasetSource(Source):
    def __init__(self, dataset: Dataset, labelled: bool, paired: bool = False) -> None:
        origin = type(dataset).__name__
        if not isinstance(dataset, Sized):
            raise InputError(f"{origin} has no __len__. Add one, or make it an IterableDataset.")
        self._dataset = dataset
        self._length = len(dataset)
        if not self._length:
            raise InputError(f"{origin} is empty. Give a Dataset that holds samples.")
        classes = declared_classes(dataset) if labelled else ()
        self._labels = None
        with seeded(0):  # a look at randomly augmented items must always see the same ones
            if labelled and not classes:
                labels = [label_of(dataset[index], index, origin) for index in range(len(self))]
                classes, self._labels = number_classes(labels, origin)
            self._reader = ItemReader(dataset[0], origin, classes, paired)
            self.spec = self._reader.spec
            self.take(torch.tensor([0]))

    def __len__(self) -> int:
        return self._length

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        rows, read, with_label = indices.tolist(), self._reader.read, self._labels is None
        # A batch of no samples takes its shapes from item 0.
        samples, seconds = stacked([read(self._dataset[k], k, with_label) for k in rows or [0]])
        seconds = labels_at(self._labels, indices) if seconds is None else seconds[: len(rows)]
        return samples[: len(rows)], seconds

    def fingerprint(self) -> str:
        with seeded(0):
            return super().fingerprint()
