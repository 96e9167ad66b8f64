"""Turns the labels that data comes with into class names and the numbers 0, 1, 2, …"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from hamgan.support.errors import InputError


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


def no_labels(origin: str, fix: str = "Use a source with classes") -> InputError:
    return InputError(f"{origin} has no class labels. {fix}, or train without classes.")
