"""Notices a generator whose samples have shrunk to a few points."""

import numpy as np
import torch
from torch import Tensor

from hamgan.support.errors import warn

_ROWS = 256  # of each kind, to compare
_MOST_POINTS = 16
_COLLAPSED = 0.05  # of the data's distances
_ROUNDING = 1e-6
#: A new generator is narrow too, and a healthy one may shrink for a while. So from each of these
#: steps on, the alarm needs a spread that is at most this share of the widest one seen so far.
_PATIENCE = {50: 0.001, 300: 0.5, 1000: 1.0}


class CollapseWatch:
    """Compares how near the samples lie to a few points with how near the data does."""

    def __init__(self, real: Tensor) -> None:
        distances = _distances_to_points(real, share=0.7)
        # Where the data is itself a few points, so may the samples be.
        self._real = distances[distances > 0.1 * distances[0]]
        self._widest, self._has_warned = 0.0, False

    def look(self, fake: Tensor, step: int) -> None:
        """Warn if the samples have collapsed, but only once."""
        if self._has_warned or not len(self._real) or not fake.isfinite().all():
            return
        # A few points need more samples than that to be told from many.
        most = min(len(self._real), max(1, len(fake) // 8))
        ratios = _distances_to_points(fake, share=0.85)[:most] / self._real[:most]
        spread = float(ratios.where(ratios > _ROUNDING, 0).min())
        self._widest = max(self._widest, spread)
        shrunk = any(step >= k and spread <= share * self._widest for k, share in _PATIENCE.items())
        if spread < _COLLAPSED and shrunk:
            self._has_warned = True
            points = 1 + int((ratios < _COLLAPSED).nonzero()[0])
            warn(
                f"The generator has collapsed: at step {step:,}, most of its samples lie at "
                f"{'one point' if points == 1 else f'{points} points'}, and the data's do not. Try "
                "a smaller --method.lr, a penalty such as --model.r1 0.1, or Consensus with a "
                "larger weight. Also see that the generator uses its latents, and can reach the "
                "data's range."
            )


def _distances_to_points(samples: Tensor, share: float) -> Tensor:
    """Entry k is the distance within which this share of the samples lie from k + 1 of them."""
    chosen = np.random.default_rng(0).permutation(len(samples))[:_ROWS]  # they may be sorted
    rows = samples[chosen].reshape(len(chosen), -1).double()
    rows = rows - rows[0]  # so that equal rows have a distance of 0, whatever their size
    between = torch.cdist(rows, rows)
    nearest, found = torch.full_like(between[0], torch.inf), []
    for _ in range(_MOST_POINTS):  # each new point is the one that helps most
        options = torch.minimum(between, nearest)
        nearest = options[options.sum(1).argmin()]
        found.append(nearest.quantile(share))
    return torch.stack(found)
