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


def mode_coverage(samples: Tensor, centres: Centres, deviation: float) -> dict[str, Tensor]:
    """Return the number of `modes` covered, and the share of `good` samples.

    A sample is good within 3 deviations of its nearest centre, and never if it is not finite. A
    mode is covered when 1% of all samples, or more, are good ones of its own.

    Args:
        samples: [N, ...] generated samples.
        centres: One row for each mode.
        deviation: The standard deviation of each mode.
    """
    counts = _good_counts(samples, _checked_centres(centres, deviation), deviation)
    return _coverage(counts, len(samples))


def _checked_centres(centres: Centres, deviation: float) -> Tensor:
    check_positive("deviation", deviation)
    rows = torch.as_tensor(centres, dtype=torch.float64, device="cpu")
    if rows.ndim < 2 or rows.numel() == 0 or not rows.isfinite().all():
        raise InputError(f"centres must hold a row of finite numbers for each mode; got {centres}.")
    return as_rows(rows)


def _good_counts(samples: Tensor, centres: Tensor, deviation: float) -> Tensor:
    rows = as_rows(samples)
    if rows.shape[1] != centres.shape[1]:
        raise InputError(
            f"samples must have {centres.shape[1]} values each, like the centres; "
            f"got {rows.shape[1]}."
        )
    distances, nearest = torch.cdist(rows, centres).min(1)
    good = distances <= _GOOD_WITHIN_DEVIATIONS * deviation
    return nearest[good].bincount(minlength=len(centres))


def _coverage(good_counts: Tensor, total: int) -> dict[str, Tensor]:
    if total == 0:
        raise InputError("Mode coverage needs 1 or more samples; got none.")
    covered = 100 * good_counts >= _COVERING_PERCENT * total
    return {"modes": covered.sum().double(), "good": good_counts.sum().double() / total}


class ModeCoverage(Metric):
    """`mode_coverage` as a metric.

    Args:
        centres: One row for each mode.
        deviation: The standard deviation of each mode.
        **kwargs: For `torchmetrics.Metric`.
    """

    is_differentiable = False
    higher_is_better = True
    full_state_update = False

    good_counts: Tensor
    total: Tensor

    def __init__(self, centres: Centres, deviation: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.centres = _checked_centres(centres, deviation)
        self.deviation = deviation
        self.add_state("good_counts", torch.zeros(len(self.centres), dtype=torch.long), "sum")
        self.add_state("total", torch.tensor(0), "sum")

    def update(self, samples: Tensor) -> None:
        """Add a batch of generated samples."""
        self.good_counts += _good_counts(samples, self.centres, self.deviation).to(self.device)
        self.total += len(samples)

    def compute(self) -> dict[str, Tensor]:
        return _coverage(self.good_counts.cpu(), int(self.total))
