"""The Fréchet distance between Gaussians fitted to two sets of samples."""

import math

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric
from hamgan.metrics.blocks import mean_of

_ROWS_AT_ONCE = 8192  # well above the usual number of features, which each QR takes again


class FrechetDistance(TwoSampleMetric[Tensor]):
    """The Fréchet distance between fitted Gaussians. It is the FID only on Inception features."""

    higher_is_better = False
    _works_in_blocks = True

    def _compare(self, real: Tensor, fake: Tensor) -> Tensor:
        """Return ‖μ₁ - μ₂‖² + tr(C₁ + C₂ - 2 (C₁C₂)^½).

        With Cᵢ = FᵢᵀFᵢ, tr (C₁C₂)^½ is the sum of the singular values of F₁F₂ᵀ. That takes no root
        of a matrix, so singular covariances lose no accuracy, and many features cost little.
        """
        real_factor, fake_factor = _covariance_factor(real), _covariance_factor(fake)
        distance = (
            (mean_of(real) - mean_of(fake)).square().sum()
            + real_factor.square().sum()
            + fake_factor.square().sum()
            - 2 * torch.linalg.svdvals(real_factor @ fake_factor.T).sum()
        )
        return distance.clamp(min=0)


def _covariance_factor(rows: Tensor) -> Tensor:
    """Return F, of min(samples, features) rows, such that FᵀF is the unbiased covariance."""
    mean, factor = mean_of(rows), rows[:0].double()
    for block in rows.split(_ROWS_AT_ONCE):
        factor = torch.cat([factor, (block.double() - mean) / math.sqrt(len(rows) - 1)])
        if len(factor) > rows.shape[1]:
            factor = torch.linalg.qr(factor, mode="r").R
    return factor
