"""Euclidean projections, for `Game.project`.

They are exact and differentiable, and never branch on a value, so they can be traced and vmapped.
"""

import torch
from torch import Tensor

from hamgan.support.errors import InputError, check_positive

__all__ = ["ball", "box", "simplex"]


def simplex(x: Tensor) -> Tensor:
    """The nearest probabilities: entries of 0 or more that sum to 1 along the last axis.

    Args:
        x: A vector, or rows that are each projected.
    """
    if x.ndim == 0 or x.shape[-1] == 0:
        raise InputError(f"A simplex needs an axis with entries; x has the shape {tuple(x.shape)}.")
    with torch.no_grad():
        # A shift changes nothing, and without it large entries would round the 1 away.
        largest = x.amax(-1, keepdim=True)
        shifted = x - largest
        counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
        thresholds = (shifted.sort(descending=True).values.cumsum(-1) - 1) / counts
        kept = shifted > thresholds.amax(-1, keepdim=True)
    # Given the entries that stay above 0, the projection is linear, and so is quick to derive.
    inside = torch.where(kept, x - largest, 0)
    excess = (inside.sum(-1, keepdim=True) - 1) / kept.sum(-1, keepdim=True)
    return ((inside - excess) * kept).clamp(min=0)


def ball(x: Tensor, radius: float | Tensor = 1.0) -> Tensor:
    """The nearest tensor whose Euclidean norm, over all its entries, is at most `radius`.

    Args:
        x: A tensor of any shape.
        radius: A number above 0.
    """
    if not isinstance(radius, Tensor):
        check_positive("radius", radius)
    return x * (radius / torch.linalg.vector_norm(x).clamp(min=radius))


def box(x: Tensor, low: float | Tensor | None = None, high: float | Tensor | None = None) -> Tensor:
    """The nearest tensor between `low` and `high`.

    Args:
        x: A tensor of any shape.
        low: A number, a tensor that broadcasts to x, or None for no lower bound.
        high: The same, for the upper bound.
    """
    if isinstance(low, int | float) and isinstance(high, int | float) and not low <= high:
        raise InputError(f"A box needs low ≤ high; got {low} and {high}.")
    if low is not None:
        x = x.clamp(min=low.to(x) if isinstance(low, Tensor) else low)
    if high is not None:
        x = x.clamp(max=high.to(x) if isinstance(high, Tensor) else high)
    return x
