"""The interface of data that can be read by index, and its form for data held in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from hamgan.data.fingerprint import fingerprint
from hamgan.sources.spec import DataSpec

FINGERPRINT_SAMPLES = 64
#: Raise it when image files that could be read are read in another way, and keep the earlier way
#: for the runs that began with it.
READER_VERSION = 2


class Source(ABC):
    """The base class of a kind of data. `GANDataModule` takes an instance as its `source`.

    A subclass sets `spec`, and defines `__len__` and `take`. It must be picklable, so that
    DataLoader workers can read it.

    Attributes:
        spec: A `DataSpec` with the shape of one sample, its units, and any classes or conditions.
    """

    spec: DataSpec

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the samples at these indices, as floats near unit scale, and a second part.

        That is int64 labels if the spec has classes, conditions if it has a condition, or None.
        """

    def fingerprint(self) -> str:
        """Return a hash that identifies the data, so that a run resumes on the same data."""
        return fingerprint(
            (len(self), self.spec.shape, self.spec.classes), self.fingerprint_parts()
        )

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        """Yield what the fingerprint covers. By default it is 64 evenly spaced samples."""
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

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        yield self._samples
        yield self._labels


def labels_at(labels: Tensor | None, indices: Tensor) -> Tensor | None:
    return None if labels is None else labels.index_select(0, indices)


def spread(length: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices, the first and the last among them."""
    if length <= most:
        return list(range(length))
    return [step * (length - 1) // (most - 1) for step in range(most)]
