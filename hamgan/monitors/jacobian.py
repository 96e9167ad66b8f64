"""What J says about a point, from products with it over the whole data set."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hamgan.core.field import Field
from hamgan.support.randomness import stream

_DENSE_UP_TO = 40  # where Arnoldi's method would take as many products
_RESTARTS = 30


def eigenvalues(
    field: Field, x: Tensor, count: int, which: Literal["LM", "SR"] = "LM"
) -> NDArray[np.complex128]:
    """Those of the largest modulus, or of the smallest real part, first. Jᵀ has the same ones.

    Fewer than `count` come back where some have not converged.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def product(v: NDArray[np.float64]) -> NDArray[np.float64]:
        return field.full_pullback(x, torch.tensor(v).to(x)).cpu().double().numpy()

    size = len(x)
    if size <= max(_DENSE_UP_TO, count + 2):
        values = np.linalg.eigvals(np.stack([product(unit) for unit in np.eye(size)]))
    else:
        try:
            values = eigs(
                LinearOperator((size, size), product, dtype=np.float64),
                count,
                which=which,
                v0=stream(0, "eigenvalues").standard_normal(size),
                tol=torch.finfo(x.dtype).eps ** 0.5,
                maxiter=_RESTARTS,
                return_eigenvectors=False,
            )
        except ArpackError as error:
            values = getattr(error, "eigenvalues", np.zeros(0))
    order = np.argsort(-abs(values) if which == "LM" else values.real, kind="stable")
    return values[order[:count]].astype(np.complex128)


def rotation(field: Field, x: Tensor, xi: Tensor) -> float:
    """‖Aξ‖²/(‖Aξ‖² + ‖Sξ‖²), for J = S + A: 0 for a gradient field, and 1 for a bilinear game."""
    pulled, pushed = field.full_products(x, xi / xi.abs().max())
    turning, stretching = (pushed - pulled).square().sum(), (pushed + pulled).square().sum()
    return float(turning / (turning + stretching))


def norm(field: Field, x: Tensor) -> float:
    """‖J‖, from below, by a few power iterations."""
    v = torch.from_numpy(stream(0, "norm").standard_normal(len(x))).to(x)
    for _ in range(3):
        v = field.full_pullback(x, field.full_products(x, v / v.norm())[1])
    return float(v.norm().sqrt())
