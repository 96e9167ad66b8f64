"""Estimates of ξ and of ∇H = Jᵀξ from one pair of batches."""

from typing import Literal

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field

Estimator = Literal["unbiased", "biased"]


def unbiased(field: Field, x: Tensor, pair: Draw) -> tuple[Tensor, Tensor]:
    """ξ_{i∪j}, and ∇H_ij = ½(J_iᵀξ_j + J_jᵀξ_i), whose mean over all pairs is ∇H."""
    xi_i, pullback_i = field.linearize(x, pair.i)
    xi_j, pullback_j = field.linearize(x, pair.j)
    return (xi_i + xi_j) / 2, (pullback_i(xi_j) + pullback_j(xi_i)) / 2


def biased(field: Field, x: Tensor, pair: Draw) -> tuple[Tensor, Tensor]:
    """ξ_{i∪j}, and ∇½‖ξ_{i∪j}‖², which also descends the variance of ξ."""
    xi, pullback = field.linearize(x, pair.union)
    return xi, pullback(xi)


ESTIMATORS = {"unbiased": unbiased, "biased": biased}
