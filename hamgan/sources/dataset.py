"""A source over a user's map-style Dataset, whose items are read when they are needed."""

from collections.abc import Sized

import torch
from torch import Tensor
from torch.utils.data import Dataset

from hamgan.sources.items import ItemReader, declared_classes, label_of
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
        spec = self.spec
        in_items = bool(spec.classes or spec.condition) and self._labels is None
        samples, seconds = [], []
        for index in indices.tolist():
            item = self._dataset[index]
            samples.append(self._reader.sample(item, index))
            if in_items:
                seconds.append(self._reader.condition(item, index))
        batch = torch.stack(samples) if samples else torch.empty(0, *spec.shape)
        if not in_items:
            return batch, labels_at(self._labels, indices)
        if seconds:
            return batch, torch.stack(seconds)
        return batch, torch.empty(0, *spec.condition.shape) if spec.condition else indices.long()

    def fingerprint(self) -> str:
        with seeded(0):
            return super().fingerprint()
