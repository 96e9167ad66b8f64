"""How many modes of a known mixture a generator covers, and how sharply."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from hamgan.metrics.base import as_rows
from hamgan.support.errors import InputError, check_positive

Centres = Tensor | Sequence[Sequence[float]]

_GOOD_WITHIN_DEVIATIONS = 3
_COVERING_PERCENT = 1


class ModeCoverage(Metric):
    """The number of a mixture's `modes` that are covered, and the share of `good` samples.

    A sample is good within 3 deviations of its nearest centre, and never if it is not finite. A
    mode is covered when 1% of all samples, or more, are good ones of its own.

    Args:
        centres: One row for each mode.
        deviation: The standard deviation of each mode.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    is_differentiable = False
    higher_is_better = True
    full_state_update = False

    good_counts: Tensor
    total: Tensor

    def __init__(self, centres: Centres, deviation: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_positive("deviation", deviation)
        rows = torch.as_tensor(centres, dtype=torch.float64, device="cpu")
        if rows.ndim < 2 or rows.numel() == 0 or not rows.isfinite().all():
            raise InputError(
                f"centres must hold a row of finite numbers for each mode; got {centres}."
            )
        self.centres = as_rows(rows)
        self.deviation = deviation
        self.add_state("good_counts", torch.zeros(len(self.centres), dtype=torch.long), "sum")
        self.add_state("total", torch.tensor(0), "sum")

    def update(self, samples: Tensor) -> None:
        """Add a batch of generated samples."""
        rows = as_rows(samples)
        if rows.shape[1] != self.centres.shape[1]:
            raise InputError(
                f"samples must have {self.centres.shape[1]} values each, like the centres; "
                f"got {rows.shape[1]}."
            )
        distances, nearest = torch.cdist(rows, self.centres).min(1)
        good = distances <= _GOOD_WITHIN_DEVIATIONS * self.deviation
        self.good_counts += nearest[good].bincount(minlength=len(self.centres)).to(self.device)
        self.total += len(samples)

    def compute(self) -> dict[str, Tensor]:
        counts, total = self.good_counts.cpu(), int(self.total)
        if total == 0:
            raise InputError("Mode coverage needs 1 or more samples; got none.")
        covered = 100 * counts >= _COVERING_PERCENT * total
        return {"modes": covered.sum().double(), "good": counts.sum().double() / total}
