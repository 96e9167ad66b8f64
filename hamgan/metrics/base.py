"""The base class of the metrics that compare real samples with generated ones."""

import math
from abc import abstractmethod
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from hamgan.metrics.blocks import blocks
from hamgan.support.errors import InputError

Score = TypeVar("Score", Tensor, dict[str, Tensor])


def as_rows(samples: Tensor) -> Tensor:
    """Flatten each sample into a row of float64, on the CPU as not every device has float64."""
    return _flattened(samples).cpu().double()


class TwoSampleMetric(Metric, Generic[Score]):
    """Collects real and generated samples, of any shape, for a subclass's `_compare` to score."""

    is_differentiable = False
    full_state_update = False

    _fewest_samples = 2  # on each side
    _works_in_blocks = False  # If so, `_compare` converts to float64 itself, to save memory.
    _score_names: tuple[str, ...] = ()  # the keys, where the result is a dict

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

    def compute(self) -> Score:
        return self.of(*self.collected())

    def of(self, real: Tensor, fake: Tensor) -> Score:
        """Score two whole sets at once. Samples that are not all finite score NaN."""
        rows = _flattened if self._works_in_blocks else as_rows
        real, fake = rows(real).cpu(), rows(fake).cpu()
        if min(len(real), len(fake)) < self._fewest_samples:
            raise InputError(
                f"This metric needs {self._fewest_samples} or more samples on each side; got "
                f"{len(real)} real and {len(fake)} fake. Give it more samples."
            )
        if real.shape[1] != fake.shape[1]:
            raise InputError(
                f"real and fake samples must be of one size; got {real.shape[1]} and "
                f"{fake.shape[1]} values in each. Pass both through the same feature extractor, "
                "or neither."
            )
        if all(block.isfinite().all() for side in (real, fake) for block in blocks(side)):
            return self._compare(real, fake)
        nan = torch.tensor(math.nan, dtype=torch.float64)  # it never passes for a good score
        return cast(Score, {name: nan.clone() for name in self._score_names} or nan)

    @abstractmethod
    def _compare(self, real: Tensor, fake: Tensor) -> Score:
        """Score two sets of finite rows, in float64."""


def _flattened(samples: Tensor) -> Tensor:
    if samples.ndim == 0:
        raise InputError(f"samples must be a batch, [N, ...]; got the number {samples.item()}.")
    return samples.detach().reshape(len(samples), math.prod(samples.shape[1:]))
