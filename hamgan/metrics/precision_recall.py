"""Precision and recall from nearest-neighbour manifolds (Kynkäänniemi et al., 2019)."""

from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric, all_finite, paired_rows, undefined
from hamgan.support.errors import check_count

# Memory then grows with the number of samples, not with its square.
_ROWS_AT_ONCE = 512


def precision_recall(real: Tensor, fake: Tensor, neighbours: int = 3) -> dict[str, Tensor]:
    """Compute `PrecisionRecall` for two sets of samples."""
    check_count("neighbours", neighbours)
    real, fake = paired_rows(real, fake, least=neighbours + 1)
    if not all_finite(real, fake):
        return {"precision": undefined(), "recall": undefined()}
    return {
        "precision": _share_on_manifold(fake, real, neighbours),
        "recall": _share_on_manifold(real, fake, neighbours),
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


class PrecisionRecall(TwoSampleMetric):
    """The share of generated samples on the real manifold (precision), and the reverse (recall).

    A set's manifold is the union of closed balls, one around each sample, that reach to its k-th
    nearest neighbour in the set. Both results are NaN if a sample is not finite.

    Args:
        neighbours: The number k of other samples that each ball reaches.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    higher_is_better = True

    def __init__(self, neighbours: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_count("neighbours", neighbours)
        self.neighbours = neighbours

    def compute(self) -> dict[str, Tensor]:
        return precision_recall(*self.collected(), self.neighbours)
