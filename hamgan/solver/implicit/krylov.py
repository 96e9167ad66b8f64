"""GMRES for (A + shift·I)v = b, on one basis that serves every shift."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
Eigenvalues = NDArray[np.complex128]

#: The size up to which a basis grows for the sake of its eigenvalues alone.
FOR_EIGENVALUES = 100
_FEWEST, _MOST, _ENTRIES = 40, 600, 2**23


def capacity(size: int) -> int:
    """The most vectors in a basis: as many as fit in 64 MB of float64, within bounds."""
    return min(size, _MOST, max(_FEWEST, _ENTRIES // size))


def length(v: Tensor) -> float:
    return torch.linalg.vector_norm(v).item()


def remembering(operator: Operator, like: Tensor) -> Operator:
    """The operator, with the products that follow from earlier ones taken from those.

    A small game's solves soon repeat their directions. A large game's do not, and get no memory.
    """
    size, eps = len(like), torch.finfo(like.dtype).eps
    if size > _MOST:
        return operator
    vectors, products, count = like.new_empty(size, size), like.new_empty(size, size), 0

    def product(v: Tensor) -> Tensor:
        nonlocal count
        if count == size:
            return vectors @ v @ products
        along, rest = _orthogonalized(v, vectors[:count])
        known = along @ products[:count]
        if not (new := length(rest)) > 4 * eps * length(v):
            return known
        products[count] = operator(torch.div(rest, new, out=vectors[count]))
        count += 1
        return known.add_(products[count - 1], alpha=new)

    return product


def _orthogonalized(v: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """v's coordinates in the basis, and the rest of it. Gram-Schmidt is exact if done twice."""
    columns = basis.t()
    v = torch.addmv(v, columns, first := torch.mv(basis, v), alpha=-1)
    return first + (second := torch.mv(basis, v)), torch.addmv(v, columns, second, alpha=-1)


class Solution(NamedTuple):
    """v, the product Av, and ‖b − (A + shift·I)v‖."""

    v: Tensor
    product: Tensor
    residual: float


class Krylov:
    """Arnoldi's orthonormal basis V of b, Ab, A²b, …, in which A·V[:m] = V[:m + 1]·H.

    The basis is on b's device. H is small, and is in float64 on the CPU.
    """

    def __init__(self, operator: Operator, b: Tensor) -> None:
        self._operator, self._length = operator, length(b)
        self._capacity, self._eps = capacity(len(b)), torch.finfo(b.dtype).eps
        self._basis = b.new_zeros(min(self._capacity, 32) + 1, len(b))
        self._basis[0] = b / self._length
        self._hessenberg = np.zeros((33, 32))
        self.size = 0
        #: Whether A maps the basis into itself, so that more vectors would add nothing.
        self.is_complete = False

    @property
    def can_grow(self) -> bool:
        return self.size < self._capacity and not self.is_complete

    def grow_to(self, size: int) -> None:
        while self.can_grow and self.size < size:
            self._grow()

    def _grow(self) -> None:
        """Add a vector, by one product with A."""
        m = self.size
        if m + 1 == len(self._basis):
            more = min(m, self._capacity - m)
            self._basis = torch.cat([self._basis, self._basis.new_zeros(more, len(self._basis[0]))])
            self._hessenberg = np.pad(self._hessenberg, (0, more))
        along, w = _orthogonalized(self._operator(self._basis[m]), self._basis[: m + 1])
        column, rest = along.tolist(), length(w)
        self._hessenberg[: m + 1, m], self.size = column, m + 1
        self.is_complete = self.size == len(w) or rest <= 4 * self._eps * math.hypot(*column)
        if not self.is_complete:
            self._hessenberg[m + 1, m] = rest
            torch.div(w, rest, out=self._basis[m + 1])

    def solve(self, shift: float, tolerance: float) -> Solution:
        """The least residual in the basis, which grows until that is below `tolerance`."""
        # The residual lies along the one vector that is normal to the columns of H + shift·I.
        normal, share = np.zeros(self._capacity + 1), 1.0
        normal[0], m = 1.0, 0
        while m < self.size or (self.can_grow and (m == 0 or share * self._length > tolerance)):
            self.grow_to(m + 1)
            column = self._hessenberg[: m + 2, m]
            along = float(normal[: m + 1] @ column[:-1]) + shift * normal[m]
            radius = math.hypot(along, column[-1])
            normal[: m + 1] *= column[-1] / radius if radius else 0.0
            normal[m + 1] = -along / radius if radius else 1.0
            share, m = abs(normal[0]), m + 1
        hessenberg = self._hessenberg[: m + 1, :m]
        square = np.column_stack([hessenberg + shift * np.eye(m + 1, m), normal[: m + 1]])
        try:
            weights = np.linalg.solve(square, self._length * np.eye(m + 1, 1))[:m, 0]
        except np.linalg.LinAlgError:  # −shift is an eigenvalue.
            weights, share = np.zeros(m), 1.0
        both = torch.from_numpy(np.stack([np.append(weights, 0), hessenberg @ weights]))
        v, product = both.to(self._basis) @ self._basis[: m + 1]
        return Solution(v, product, share * self._length)

    def unstable_eigenvalues(self, margin: float) -> tuple[Eigenvalues, NDArray[np.bool_]]:
        """A's eigenvalues whose real parts are below −margin, and which have converged.

        Where A is not normal, a small basis shows some that it does not have. So it grows, within
        bounds, until they have converged or gone.
        """
        while True:
            m = self.size
            square = self._hessenberg[:m, :m]
            blur = max(margin, 100 * self._eps * abs(square).max())
            if np.linalg.eigvalsh(square + square.T)[0] >= -2 * blur:  # This is far quicker.
                return np.zeros(0, np.complex128), np.zeros(0, np.bool_)
            values, vectors = np.linalg.eig(square)
            unstable = values.real < -blur
            errors = abs(self._hessenberg[m, m - 1] * vectors[-1, unstable])
            have_converged = errors < -0.1 * values.real[unstable]
            if have_converged.all() or not self.can_grow or m >= FOR_EIGENVALUES:
                return values[unstable].astype(np.complex128), have_converged
            self.grow_to(int(1.3 * m) + 2)
