"""The theory's constants for bilinear and sufficiently bilinear games.

A has the shape (n, d1, d2), or (n, d) for diagonal matrices.
"""

import warnings

import torch
from torch import Tensor

from hamgan.core.theory import Constants
from hamgan.support.errors import InputError


def bilinear_constants(A: Tensor, b: Tensor, c: Tensor, x0: Tensor, solution: Tensor) -> Constants:
    singular = _singular_values(A.mean(0, keepdim=True))[0]
    nonzero = singular[singular > 1e-12 * singular.max()]
    if not len(nonzero):
        raise InputError("The mean of A is 0, so the theorems give no step size. Give one.")
    L_max = float(_singular_values(A).max() ** 2)  # ‖A_i A_jᵀ‖ is largest for some i = j
    holds = _true_expected_smoothness(A) <= L_max * (1 + 1e-9)
    if not holds:
        warnings.warn(
            "The theorems take L_max for the expected smoothness, which cannot be confirmed for "
            "these matrices. Their step size may be too large, and no bound is logged.",
            stacklevel=1,
        )
    return Constants(
        n=len(A),
        L_H=float(nonzero.max() ** 2),
        mu_H=float(nonzero.min() ** 2),
        L_max=L_max,
        bilinear=True,
        noise=_noise(A, *_fields(A, b, c, solution)) if holds else None,
        distance=float((x0 - solution).square().sum()),
    )


def sufficiently_bilinear_constants(
    A: Tensor, xi_norms: Tensor, curvature: float, supplied: dict[str, float]
) -> Constants:
    """A is the coupling, and `curvature` bounds the second and third derivatives of F."""
    singular = _singular_values(A.mean(0, keepdim=True))[0]
    square = A.ndim == 2 or A.shape[1] == A.shape[2]
    least, most = float(singular.min()) if square else 0.0, float(singular.max())
    margin = least**4 - 4 * curvature**2 * most**2  # F'' passes through 0, so ρ = β = 0
    if margin <= 0 and "mu_H" not in supplied:
        raise InputError(
            f"The game is not sufficiently bilinear: the coupling's singular values are "
            f"{least:.3g} to {most:.3g}, and the least one's square must exceed 2·{curvature:.3g} "
            "times the largest. Raise delta, or give a step size."
        )
    smoothness = _singular_values(A).amax(1) + curvature  # L_i
    computed = {
        "L_H": float(curvature * xi_norms.mean() + smoothness.mean() ** 2),
        "mu_H": margin / (2 * least**2) if margin > 0 else 0.0,
        "L_max": float(curvature * xi_norms.max() + smoothness.max() ** 2),
    }
    L_H, mu_H, L_max = (computed | supplied).values()
    return Constants(len(A), L_H, mu_H, L_max)


def _singular_values(A: Tensor) -> Tensor:
    return A.abs() if A.ndim == 2 else torch.linalg.svdvals(A)


def _fields(A: Tensor, b: Tensor, c: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return A_i x2 + b_i and A_iᵀx1 + c_i, for every i."""
    x1, x2 = x.split([b.shape[1], c.shape[1]])
    return (A * x2 + b, A * x1 + c) if A.ndim == 2 else (A @ x2 + b, x1 @ A + c)


def _noise(A: Tensor, first: Tensor, second: Tensor) -> float:
    """Return the mean of ‖∇H_ij‖², a row of pairs at a time."""
    total = 0.0
    for i, A_i in enumerate(A):
        if A.ndim == 2:
            parts = A_i * first + A * first[i], A_i * second + A * second[i]
        else:
            parts = first @ A_i + first[i] @ A, second @ A_i.T + A @ second[i]
        total += sum(float(part.square().sum()) for part in parts) / 4
    return total / len(A) ** 2


def _true_expected_smoothness(A: Tensor) -> float:
    """Return an upper bound on the least 𝓛 with E‖∇H_ij(x) − ∇H_ij(x*)‖² ≤ 2𝓛·H(x).

    L_max is such a bound for convex H_ij, which these need not be.
    """
    if A.ndim == 2:
        used = A.abs().amax(0) > 0
        return float((A.square().mean(0) / A.mean(0))[used].square().max())
    bounds = []
    for B in A, A.mT:
        second_moment = (B @ (B.mT @ B).mean(0) @ B.mT).mean(0)
        inverse = torch.linalg.pinv(B.mean(0))
        seen = B.mean(0) @ inverse  # H is flat outside this subspace, so the noise must be too
        if not torch.allclose(seen @ second_moment, second_moment):
            return torch.inf
        bounds.append(float(torch.linalg.eigvalsh(inverse @ second_moment @ inverse.T).max()))
    return max(bounds)
