"""The sliced Wasserstein distance: optimal transport along random directions."""

from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric
from hamgan.support.errors import check_count


class SlicedWasserstein(TwoSampleMetric[Tensor]):
    """The mean, over random unit directions, of W₁ between the two sets' projections.

    It is in the samples' units, and NaN if a sample is not finite. The sets may differ in size.

    Args:
        projections: The number of directions.
        seed: The seed of the directions, which are the same in every `compute`.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    higher_is_better = False
    _fewest_samples = 1

    def __init__(self, projections: int = 256, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_count("projections", projections)
        check_count("seed", seed, least=0)
        self.projections = projections
        self.seed = seed

    def _compare(self, real: Tensor, fake: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed)
        directions = real.new_empty(self.projections, real.shape[1]).normal_(generator=generator)
        directions /= directions.norm(dim=1, keepdim=True)
        return _wasserstein_on_lines(directions @ real.T, directions @ fake.T).mean()


def _wasserstein_on_lines(first: Tensor, second: Tensor) -> Tensor:
    """Return ∫ |F⁻¹(q) - G⁻¹(q)| dq for each pair of rows, exactly."""
    n, m = first.shape[1], second.shape[1]
    # In units of 1/(nm), both quantile functions step at whole numbers only.
    steps = torch.cat([torch.arange(n + 1) * m, torch.arange(m + 1) * n]).unique()
    starts = steps[:-1]
    gaps = first.sort().values[:, starts // m] - second.sort().values[:, starts // n]
    return (gaps.abs() * steps.diff()).sum(1) / (n * m)
