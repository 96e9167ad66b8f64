"""What J says about a point, from products with it over the whole data set."""

import numpy as np
import torch
from numpy.typing import NDArray

from hamgan.core.jacobian import Jacobian
from hamgan.support.randomness import stream

_DENSE_UP_TO = 40  # where Arnoldi's method would take as many products
_RESTARTS = 30


def eigenvalues(jacobian: Jacobian, count: int) -> NDArray[np.complex128]:
    """J's eigenvalues of the largest modulus. Jᵀ has the same ones.

    Fewer than `count` come back where some have not converged.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def product(v: NDArray[np.float64]) -> NDArray[np.float64]:
        return jacobian.rmatvec(torch.tensor(v).to(xi)).cpu().double().numpy()

    size = len(xi := jacobian.xi)
    if size <= max(_DENSE_UP_TO, count + 2):
        values = np.linalg.eigvals(np.stack([product(unit) for unit in np.eye(size)]))
    else:
        try:
            values = eigs(
                LinearOperator((size, size), product, dtype=np.float64),
                count,
                v0=stream(0, "eigenvalues").standard_normal(size),
                tol=torch.finfo(xi.dtype).eps ** 0.5,
                maxiter=_RESTARTS,
                return_eigenvectors=False,
            )
        except ArpackError as error:
            values = getattr(error, "eigenvalues", np.zeros(0))
    order = np.argsort(-abs(values), kind="stable")
    return values[order[:count]].astype(np.complex128)


def rotation(jacobian: Jacobian) -> float:
    """‖Aξ‖²/(‖Aξ‖² + ‖Sξ‖²), for J = S + A: 0 for a gradient field, and 1 for a bilinear game."""
    v = jacobian.xi / jacobian.xi.abs().max()
    pulled, pushed = jacobian.rmatvec(v), jacobian.matvec(v)
    turning, stretching = (pushed - pulled).square().sum(), (pushed + pulled).square().sum()
    return float(turning / (turning + stretching))


def norm(jacobian: Jacobian) -> float:
    """‖J‖, from below, by a few power iterations."""
    v = torch.from_numpy(stream(0, "norm").standard_normal(len(jacobian.xi))).to(jacobian.xi)
    for _ in range(3):
        v = jacobian.rmatvec(jacobian.matvec(v / v.norm()))
    return float(v.norm().sqrt())
