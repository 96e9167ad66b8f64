"""How well a generated table keeps the real one's column means and correlations."""

import torch
from torch import Tensor

from hamgan.metrics.base import TwoSampleMetric


class ColumnErrors(TwoSampleMetric[dict[str, Tensor]]):
    """The errors in a generated table's means and correlations, or NaNs if a sample is not finite.

    `mean_error` is the largest |difference of column means|, in the real column's standard
    deviations. A constant real column has none, so its difference counts as it is.

    `correlation_error` is the mean |difference of correlations| over the pairs of columns that
    vary in the real table, and 0 if there is no such pair. A generated column that has collapsed
    to a constant counts as uncorrelated.

    Give it samples in the data's own units: there, a constant column is generated exactly.
    """

    higher_is_better = False
    _score_names = ("mean_error", "correlation_error")

    def _compare(self, real: Tensor, fake: Tensor) -> dict[str, Tensor]:
        # Measured from one real row, a constant column is exactly 0, and its mean does not round.
        real, fake = real - real[0], fake - real[0]
        mean_errors = (real.mean(0) - fake.mean(0)).abs() / _deviations(real)
        varying = _varies(real)
        gaps = (_correlations(real) - _correlations(fake))[varying][:, varying].abs()
        pairs = len(gaps) * (len(gaps) - 1) // 2
        return {
            "mean_error": mean_errors.max(),
            "correlation_error": gaps.triu(diagonal=1).sum() / max(pairs, 1),
        }


def _varies(rows: Tensor) -> Tensor:
    # Testing std > 0 would fail, as rounding can give a constant column a tiny deviation.
    return (rows != rows[0]).any(0)


def _deviations(rows: Tensor) -> Tensor:
    return torch.where(_varies(rows), rows.std(0, correction=0), 1)


def _correlations(rows: Tensor) -> Tensor:
    standardised = _varies(rows) * (rows - rows.mean(0)) / _deviations(rows)
    return standardised.T @ standardised / len(rows)
