"""Sources over a tensor or an array, in memory or mapped from a file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from hamgan.sources.labels import number_classes
from hamgan.sources.numpy_files import MappedArray
from hamgan.sources.source import MemorySource, Source, labels_at
from hamgan.sources.values import as_tensor, check_finite, describe, for_training, picture_spec
from hamgan.support.errors import InputError


def array_source(
    array: Tensor | np.ndarray | MappedArray, labels: np.ndarray | None, origin: str
) -> Source:
    if not array.shape or not array.shape[0]:
        raise InputError(
            f"{origin} has shape {tuple(array.shape)}, so no samples. "
            "Its first axis must count the samples."
        )
    if isinstance(array, MappedArray | np.memmap):
        return LazyArraySource(array, labels, origin)
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise InputError(f"{origin} has masked values. Fill them in, or remove those samples.")
    stored = as_tensor(array, origin)
    check_finite(stored, range(len(stored)), origin)
    classes, numbers = number_classes(labels, origin, len(stored))
    spec = describe(stored[0], origin, classes)
    return MemorySource(spec, for_training(stored, spec), numbers)


def grey_picture_source(
    pictures: np.ndarray, labels: np.ndarray | None, origin: str, white: int = 255
) -> Source:
    """Make a source of an (N, height, width) array whose values run from 0 to `white`."""
    classes, numbers = number_classes(labels, origin, len(pictures))
    spec = picture_spec((1, *pictures.shape[1:]), classes, white)
    return MemorySource(spec, for_training(as_tensor(pictures, origin), spec), numbers)


class LazyArraySource(Source):
    """Reads, converts and checks only the samples that are asked for."""

    def __init__(self, array: Any, labels: np.ndarray | None, origin: str) -> None:
        self._array = array
        self._origin = origin
        classes, self._labels = number_classes(labels, origin, len(self))
        self.spec = describe(self._read([0])[0], origin, classes)

    def __len__(self) -> int:
        return self._array.shape[0]

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        samples = for_training(self._read(indices.tolist()), self.spec)
        return samples, labels_at(self._labels, indices)

    def _read(self, indices: list[int]) -> Tensor:
        stored = as_tensor(self._array[indices], self._origin)
        check_finite(stored, indices, self._origin)
        return stored

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        yield from super().fingerprint_parts()
        yield self._labels
