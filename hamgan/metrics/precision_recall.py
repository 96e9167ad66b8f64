"""Precision and recall from nearest-neighbour manifolds (Kynkäänniemi et al., 2019)."""

from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric
from hamgan.metrics.blocks import ROWS_AT_ONCE, blocks, mean_of
from hamgan.support.errors import check_count


class PrecisionRecall(TwoSampleMetric[dict[str, Tensor]]):
    """The share of generated samples on the real manifold (precision), and the reverse (recall).

    A set's manifold is the union of closed balls, one around each sample, that reach to its k-th
    nearest neighbour in the set. Both results are NaN if a sample is not finite.

    Args:
        neighbours: The number k of other samples that each ball reaches.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    higher_is_better = True
    _works_in_blocks = True
    _score_names = ("precision", "recall")

    def __init__(self, neighbours: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_count("neighbours", neighbours)
        self.neighbours = neighbours
        self._fewest_samples = neighbours + 1

    def _compare(self, real: Tensor, fake: Tensor) -> dict[str, Tensor]:
        return {
            "precision": _share_on_manifold(fake, real, self.neighbours, "Precision"),
            "recall": _share_on_manifold(real, fake, self.neighbours, "Recall"),
        }


def _share_on_manifold(points: Tensor, centres: Tensor, neighbours: int, task: str) -> Tensor:
    # ‖a - b‖² is expanded, which rounds in proportion to ‖a‖². Centring makes that small, and
    # the slack keeps it from deciding ties, as between copies of a sample or on a lattice.
    origin = mean_of(centres)
    outside = torch.arange(len(points))
    for block in blocks(centres, task):
        block = block - origin
        nearest = block[:, :0]  # Each centre is its own nearest neighbour.
        for others in blocks(centres):
            found = torch.cat([nearest, _squared_distances(block, others - origin)], 1)
            nearest = found.topk(min(neighbours + 1, found.shape[1]), largest=False).values
        reach = nearest[:, -1].clamp(min=0) * (1 + 1e-13) + 1e-13 * block.square().sum(1)
        is_inside = [
            (_squared_distances(points[rows].double() - origin, block) <= reach).any(1)
            for rows in outside.split(ROWS_AT_ONCE)
        ]
        outside = outside[~torch.cat(is_inside)]
    return torch.tensor((len(points) - len(outside)) / len(points), dtype=torch.float64)


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    products = torch.addmm(second.square().sum(1), first, second.T, alpha=-2)
    return products.add_(first.square().sum(1, keepdim=True))
