"""The interface of data that can be read by index, and its form for data held in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from hamgan.data.fingerprint import fingerprint
from hamgan.sources.spec import DataSpec

FINGERPRINT_SAMPLES = 64


class Source(ABC):
    """A fixed set of samples. Picklable, so that DataLoader workers can read it."""

    spec: DataSpec

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        """The samples at `indices` as training sees them, and any labels or conditions."""

    def fingerprint(self) -> str:
        """Tells this data from other data, wherever it is kept."""
        return fingerprint((len(self), self.spec.shape, self.spec.classes), self._identity())

    def _identity(self) -> Iterator[Tensor | bytes | None]:
        """What the fingerprint covers. By default a few samples, so that it stays cheap."""
        yield from self.take(torch.tensor(spread(len(self), FINGERPRINT_SAMPLES)))


class MemorySource(Source):
    def __init__(self, spec: DataSpec, samples: Tensor, labels: Tensor | None = None) -> None:
        self.spec = spec
        self._samples = samples
        self._labels = labels

    def __len__(self) -> int:
        return len(self._samples)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._samples.index_select(0, indices), labels_at(self._labels, indices)

    def _identity(self) -> Iterator[Tensor | bytes | None]:
        yield self._samples
        yield self._labels


def labels_at(labels: Tensor | None, indices: Tensor) -> Tensor | None:
    return None if labels is None else labels.index_select(0, indices)


def spread(length: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices, the first and the last among them."""
    if length <= most:
        return list(range(length))
    return [step * (length - 1) // (most - 1) for step in range(most)]
