"""Reads the items of a user's Dataset or stream: a sample, alone or with a label or condition."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.sources.labels import no_labels
from hamgan.sources.values import as_tensor, check_finite, describe, for_training
from hamgan.support.errors import InputError, warn

log = logging.getLogger(__name__)

Item = tuple[Tensor, Tensor | None]


class PartReader:
    """Takes the spec from the first item's sample or condition, and holds the others to it."""

    def __init__(self, first: Any, origin: str, classes: tuple[str, ...] = ()) -> None:
        self._origin = origin
        stored = as_tensor(first, f"{origin}: item 0")
        self._form = stored.shape, stored.dtype
        self.spec = describe(stored, origin, classes)
        self.read(first, 0)

    def read(self, part: Any, index: int) -> Tensor:
        stored = as_tensor(part, f"{self._origin}: item {index}")
        if (stored.shape, stored.dtype) != self._form:
            shape, dtype = self._form
            raise InputError(
                f"{self._origin}: item {index} is {stored.dtype} of shape {tuple(stored.shape)}, "
                f"but item 0 is {dtype} of shape {tuple(shape)}. Make all samples alike."
            )
        check_finite(stored[None], [index], self._origin)
        # Copied, because a Dataset may fill the same buffer for every item.
        return for_training(stored[None], self.spec)[0].clone()


class ItemReader:
    def __init__(
        self, first: Any, origin: str, classes: tuple[str, ...], paired: bool = False
    ) -> None:
        self._origin, self._paired = origin, paired
        sample, second = self._parts(first, 0)
        self._samples = PartReader(sample, origin, classes)
        self.spec = self._samples.spec
        if paired:
            self._conditions = PartReader(second, f"The conditions of {origin}")
            self.spec = replace(self.spec, condition=self._conditions.spec)
        elif second is not None and not classes:
            _warn_unused(second, origin)

    def read(self, item: Any, index: int, with_label: bool = True) -> Item:
        """Return the sample, and its condition or class number if the spec has one."""
        first, second = self._parts(item, index)
        sample = self._samples.read(first, index)
        if self._paired:
            return sample, self._conditions.read(second, index)
        if with_label and self.spec.classes:
            return sample, torch.tensor(self._class_number(item, index))
        return sample, None

    def _class_number(self, item: Any, index: int) -> int:
        """A label is one of the class names, or an index into them."""
        label, classes = label_of(item, index, self._origin), self.spec.classes
        if label in classes:
            return classes.index(label)
        if label not in range(len(classes)):
            raise InputError(
                f"{self._origin}: item {index} has the label {label!r}. With the {len(classes)} "
                f"names in its `classes`, labels must run from 0 to {len(classes) - 1}."
            )
        return int(label)

    def _parts(self, item: Any, index: int) -> tuple[Any, Any]:
        origin = f"{self._origin}: item {index}"
        if not self._paired:
            return _split(item, origin)
        if not isinstance(item, tuple | list) or len(item) != 2 or item[1] is None:
            raise InputError(f"{origin} is no pair. Return (sample, condition) for each item.")
        return item[0], item[1]


def stacked(items: list[Item]) -> Item:
    samples, seconds = zip(*items, strict=True)
    return torch.stack(samples), None if seconds[0] is None else torch.stack(seconds)


def declared_classes(dataset: Any) -> tuple[str, ...]:
    """Return the names in a `classes` attribute, which torchvision's data sets have too."""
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
        raise InputError(
            f"{origin} has {values.size} labels. Give one whole number or name, or set "
            'conditional="paired".'
        )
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


def _warn_unused(second: Any, origin: str) -> None:
    shape = (len(second),) if isinstance(second, list | tuple) else getattr(second, "shape", ())
    if math.prod(shape) > 1:
        warn(
            f"The items of {origin} have a second part, of the shape {tuple(shape)}, which is not "
            'used. To train on (sample, condition), set conditional="paired".'
        )
    else:  # as with most data sets of images, and usually meant
        log.warning(f"The labels of {origin} are not used. To use them, set conditional=True.")
