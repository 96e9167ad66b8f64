"""Estimates of ξ and of ∇H = Jᵀξ from one pair of batches."""

from typing import Literal

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field

Estimator = Literal["unbiased", "biased"]


def unbiased(field: Field, x: Tensor, pair: Draw, one_sided: bool = False) -> tuple[Tensor, Tensor]:
    """ξ_{i∪j}, and ∇H_ij = ½(J_iᵀξ_j + J_jᵀξ_i), whose mean over all pairs is ∇H."""
    xi, gradient = field.pair_products(x, pair.i, pair.j, one_sided)
    return xi / 2, gradient / 2


def biased(field: Field, x: Tensor, pair: Draw, one_sided: bool = False) -> tuple[Tensor, Tensor]:
    """ξ_{i∪j}, and ∇½‖ξ_{i∪j}‖², which also descends the variance of ξ."""
    xi, pullback = field.linearize(x, pair.union, one_sided)
    return xi, field.projection.hamiltonian_gradient(x, xi, pullback, one_sided)


def why_not_projected(estimator: Estimator) -> str | None:
    if estimator == "unbiased":
        return "the unbiased estimator needs a field that is linear in the batch, and theirs is not"
    return None


ESTIMATORS = {"unbiased": unbiased, "biased": biased}
#: The same ξ_{i∪j} as each of those gives, with no second-order graph.
ESTIMATORS_OF_XI = {
    "unbiased": lambda field, x, pair: (field.xi(x, pair.i) + field.xi(x, pair.j)) / 2,
    "biased": lambda field, x, pair: field.xi(x, pair.union),
}
