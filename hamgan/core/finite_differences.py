"""Tests a game's ∇H against finite differences of its ξ."""

import math
import statistics

import torch
from torch import Tensor

from hamgan.core.draw import Batch
from hamgan.core.field import Field
from hamgan.support.private import has_power_iteration

TOLERANCE = 1e-4

_COMPONENTS = 4  # few, so that few activations are near a kink
_TRIALS = 5
_WIDTHS = (1e-6, 1e-8, 1e-10, 1e-4)
_JITTER = 1e-3


def gradient_error(field: Field) -> float:
    """The relative error of ∇H along random directions, near the parameters of a float64 game.

    ξ jumps at a kink, such as ReLU's, so a difference across one is wrong at that width and that
    point alone. A wrong derivative is wrong at all. Hence the best width, and the median trial.
    """
    layout = field.layout
    x = layout.read()
    batch = field.data.trial_batch().to(x.device, x.dtype)
    batch = batch.rows(0, min(batch.size, _COMPONENTS))
    random = torch.Generator().manual_seed(0)
    iterating = [m for m in field.game.modules() if m.training and has_power_iteration(m)]
    try:
        for module in iterating:  # spectral norm's vectors are constants to ξ, and so to ∇H
            module.training = False
        errors = []
        for _ in range(_TRIALS):
            # The jitter leaves points that lie exactly on a kink, as zero biases make likely.
            jitter, direction = torch.randn(2, len(x), generator=random, dtype=x.dtype).to(x)
            errors.append(_error(field, x + _JITTER * jitter, direction, batch))
        return statistics.median(errors)
    finally:
        for module in iterating:
            module.training = True


def _error(field: Field, x: Tensor, direction: Tensor, batch: Batch) -> float:
    xi, pullback = field.linearize(x, batch)
    gradient = pullback(xi)
    best = math.inf
    for width in _WIDTHS:
        ahead, behind = (field.xi(x + h * direction, batch) for h in (width, -width))
        slope = float(xi @ (ahead - behind)) / (2 * width)
        # ‖∇H‖ is the typical slope along a standard normal direction.
        typical = max(float(gradient.norm()), abs(slope), torch.finfo(x.dtype).tiny)
        best = min(best, abs(slope - float(gradient @ direction)) / typical)
        if best < TOLERANCE:
            break
    return best
