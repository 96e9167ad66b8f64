"""Turns the labels that data comes with into class names and the numbers 0, 1, 2, …"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hamgan.support.errors import InputError

#: The usual names of a column of classes, the likeliest first.
LABEL_COLUMNS = ("label", "labels", "class", "class_name", "category", "target")


def number_classes(
    labels: ArrayLike | None, origin: str, count: int | None = None
) -> tuple[tuple[str, ...], Tensor | None]:
    """Return the class names in order, and each label's index among them."""
    if labels is None:
        return (), None
    values = np.asarray(labels)
    if count is not None and values.shape[:1] != (count,):
        raise InputError(
            f"{origin} has {count} samples, but labels of shape {values.shape}. "
            "Give each sample one label."
        )
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.dtype.kind not in "biufUS":
        raise InputError(f"{origin}: give each sample one label, a whole number or a name.")
    if values.dtype.kind == "f":
        whole = (np.abs(values) < 2**53) & (values == np.round(values))
        if not whole.all():
            index = int(whole.argmin())
            raise InputError(
                f"{origin}: the label at index {index} is {values[index]}, which is not a class. "
                "Labels must be whole numbers or names."
            )
        values = values.astype(np.int64)
    classes, numbers = np.unique(values, return_inverse=True)
    return tuple(classes.astype(str).tolist()), torch.as_tensor(numbers, dtype=torch.int64)


def aligned(own: Sequence[str], known: Sequence[str], count: int) -> tuple[str, ...]:
    """Return `count` classes that include `own`, each at its index in `known` where that can be."""
    staying = set(own) & set(known[:count])
    others = (name for name in own if name not in staying)
    places = [*known, *[None] * count][:count]
    return tuple(str(name if name in staying else next(others, name)) for name in places)


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (", …" if len(names) > most else "")


def no_labels(origin: str, fix: str = "Use a source with classes") -> InputError:
    return InputError(f"{origin} has no class labels. {fix}, or train without classes.")
