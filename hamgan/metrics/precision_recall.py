"""Precision and recall from nearest-neighbour manifolds (Kynkäänniemi et al., 2019)."""

from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric
from hamgan.support.errors import check_count

# Memory then grows with the number of samples, not with its square.
_ROWS_AT_ONCE = 512


class PrecisionRecall(TwoSampleMetric[dict[str, Tensor]]):
    """The share of generated samples on the real manifold (precision), and the reverse (recall).

    A set's manifold is the union of closed balls, one around each sample, that reach to its k-th
    nearest neighbour in the set. Both results are NaN if a sample is not finite.

    Args:
        neighbours: The number k of other samples that each ball reaches.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    higher_is_better = True
    _score_names = ("precision", "recall")

    def __init__(self, neighbours: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_count("neighbours", neighbours)
        self.neighbours = neighbours
        self._fewest_samples = neighbours + 1

    def _compare(self, real: Tensor, fake: Tensor) -> dict[str, Tensor]:
        return {
            "precision": _share_on_manifold(fake, real, self.neighbours),
            "recall": _share_on_manifold(real, fake, self.neighbours),
        }


def _share_on_manifold(points: Tensor, centres: Tensor, neighbours: int) -> Tensor:
    # cdist expands ‖a - b‖², which rounds in proportion to ‖a‖². Centring makes that small, and
    # the slack keeps it from deciding ties, as between copies of a sample or on a lattice.
    origin = centres.mean(0)
    points, centres = points - origin, centres - origin
    slack = 1e-13 * centres.square().sum(1)
    # Each centre is its own nearest neighbour.
    radii = torch.cat(
        [
            torch.cdist(rows, centres).topk(neighbours + 1, largest=False).values[:, -1]
            for rows in centres.split(_ROWS_AT_ONCE)
        ]
    )
    reach = (radii.square() * (1 + 1e-13) + slack).sqrt()
    inside = [(torch.cdist(rows, centres) <= reach).any(1) for rows in points.split(_ROWS_AT_ONCE)]
    return torch.cat(inside).double().mean()
