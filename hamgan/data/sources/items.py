"""Reads the items of a user's Dataset or stream: each a sample, or a (sample, label) pair."""

from typing import Any

import numpy as np
from torch import Tensor

from hamgan.data.sources.labels import no_labels
from hamgan.data.sources.values import as_tensor, check_finite, describe, for_training
from hamgan.support.errors import InputError


class ItemReader:
    """Takes the spec from the first item, and holds every other item to it."""

    def __init__(self, first: Any, origin: str, classes: tuple[str, ...]) -> None:
        self._origin = origin
        sample = self._stored(first, 0)
        self._form = sample.shape, sample.dtype
        self.spec = describe(sample, origin, classes)
        self.sample(first, 0)

    def sample(self, item: Any, index: int) -> Tensor:
        stored = self._stored(item, index)
        if (stored.shape, stored.dtype) != self._form:
            shape, dtype = self._form
            raise InputError(
                f"{self._origin}: item {index} is {stored.dtype} of shape {tuple(stored.shape)}, "
                f"but item 0 is {dtype} of shape {tuple(shape)}. Make all samples alike."
            )
        check_finite(stored[None], [index], self._origin)
        # Copied, because a Dataset may fill the same buffer for every item.
        return for_training(stored[None], self.spec)[0].clone()

    def class_number(self, item: Any, index: int) -> int:
        """For data that names its own classes: a label is one of them, or its place."""
        label, classes = label_of(item, index, self._origin), self.spec.classes
        if label in classes:
            return classes.index(label)
        if label not in range(len(classes)):
            raise InputError(
                f"{self._origin}: item {index} has the label {label!r}. With the {len(classes)} "
                f"names in its `classes`, labels must run from 0 to {len(classes) - 1}."
            )
        return int(label)

    def _stored(self, item: Any, index: int) -> Tensor:
        origin = f"{self._origin}: item {index}"
        return as_tensor(_split(item, origin)[0], origin)


def declared_classes(dataset: Any) -> tuple[str, ...]:
    """The names in a `classes` attribute, which torchvision's data sets have too."""
    classes = getattr(dataset, "classes", None)
    if classes is None:
        return ()
    if isinstance(classes, int):
        classes = range(classes)
    return tuple(map(str, classes.tolist() if isinstance(classes, Tensor) else classes))


def label_of(item: Any, index: int, origin: str) -> Any:
    origin = f"{origin}: item {index}"
    label = _split(item, origin)[1]
    if label is None:
        raise no_labels(origin, "Return (sample, label) pairs")
    values = np.ravel(label.tolist() if isinstance(label, Tensor) else label)
    if values.size != 1:
        raise InputError(f"{origin} has {values.size} labels. Give one whole number or name.")
    return values.item()


def _split(item: Any, origin: str) -> tuple[Any, Any]:
    if not isinstance(item, tuple | list):
        return item, None
    # A row of plain floats is one sample. Taking (x, y) for a pair would lose y.
    if all(isinstance(part, float | np.floating) for part in item):
        return list(item), None
    if isinstance(item, list) and all(isinstance(part, int | float) for part in item):
        return item, None
    if len(item) > 2:
        raise InputError(f"{origin} has {len(item)} parts. Return a sample, or (sample, label).")
    return item[0], item[1] if len(item) == 2 else None
