"""The base class and helpers of the metrics that compare real samples with generated ones."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from hamgan.support.errors import InputError


def as_rows(samples: Tensor) -> Tensor:
    """Flatten each sample into a row of float64, on the CPU as not every device has float64."""
    return _flattened(samples).cpu().double()


def paired_rows(real: Tensor, fake: Tensor, least: int = 1) -> tuple[Tensor, Tensor]:
    """Return both sets as rows, having checked that they can be compared."""
    real, fake = as_rows(real), as_rows(fake)
    if min(len(real), len(fake)) < least:
        raise InputError(
            f"This metric needs {least} or more samples on each side; got {len(real)} real and "
            f"{len(fake)} fake. Give it more samples."
        )
    if real.shape[1] != fake.shape[1]:
        raise InputError(
            f"real and fake samples must be of one size; got {real.shape[1]} and {fake.shape[1]} "
            "values in each. Pass both through the same feature extractor, or neither."
        )
    return real, fake


def all_finite(real: Tensor, fake: Tensor) -> bool:
    return bool(real.isfinite().all() and fake.isfinite().all())


def undefined() -> Tensor:
    """Return NaN, the score of samples that are not all finite. It never passes for a good one."""
    return torch.tensor(math.nan, dtype=torch.float64)


class TwoSampleMetric(Metric):
    """Collects real and generated samples, of any shape, for a subclass's `compute` to compare."""

    is_differentiable = False
    full_state_update = False

    real: list[Tensor]
    fake: list[Tensor]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("real", default=[], dist_reduce_fx="cat")
        self.add_state("fake", default=[], dist_reduce_fx="cat")

    def update(self, samples: Tensor, real: bool) -> None:
        """Add a batch of real samples, or of generated ones."""
        # A copy, as the caller may fill the same tensor again.
        (self.real if real else self.fake).append(_flattened(samples).clone())

    def collected(self) -> tuple[Tensor, Tensor]:
        """Return the real and the generated samples so far."""
        for real, batches in ((True, self.real), (False, self.fake)):
            if len(batches) == 0:
                raise InputError(
                    f"{type(self).__name__} has no {'real' if real else 'fake'} samples: "
                    f"call update(samples, real={real}) before compute()."
                )
        return dim_zero_cat(self.real), dim_zero_cat(self.fake)


def _flattened(samples: Tensor) -> Tensor:
    if samples.ndim == 0:
        raise InputError(f"samples must be a batch, [N, ...]; got the number {samples.item()}.")
    return samples.detach().reshape(len(samples), math.prod(samples.shape[1:]))
