"""The kernel distance behind the KID (Bińkowski et al., 2018)."""

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric
from hamgan.metrics.blocks import ROWS_AT_ONCE, blocks


class KernelDistance(TwoSampleMetric[Tensor]):
    """The squared maximum mean discrepancy under the kernel (x·y/d + 1)³, for d features.

    It is the KID on Inception features. The estimate is over all pairs of samples. It is unbiased,
    so it does not depend on the counts on average, and can be a little below 0.
    """

    higher_is_better = False
    _works_in_blocks = True

    def _compare(self, real: Tensor, fake: Tensor) -> Tensor:
        within = _mean_within(real, "KID, 1 of 3") + _mean_within(fake, "KID, 2 of 3")
        sums = (_kernel(a, b).sum() for a in blocks(real, "KID, 3 of 3") for b in blocks(fake))
        return within - 2 * sum(sums) / (len(real) * len(fake))


def _mean_within(rows: Tensor, task: str) -> Tensor:
    """Return the kernel's mean over the pairs of different rows."""
    total = torch.zeros((), dtype=torch.float64)
    for index, block in enumerate(blocks(rows, task)):
        total += _kernel(block, block).triu(1).sum()
        for later in blocks(rows[(index + 1) * ROWS_AT_ONCE :]):
            total += _kernel(block, later).sum()
    return 2 * total / (len(rows) * (len(rows) - 1))


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    return ((first / first.shape[1]) @ second.T).add_(1).pow_(3)
