"""The bilinear and sufficiently bilinear games of Loizou et al. (2020)."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.core.field import Field
from hamgan.core.theory import Constants
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.paper.bilinear_data import BilinearDataModule
from hamgan.paper.constants import bilinear_constants, sufficiently_bilinear_constants
from hamgan.support.errors import InputError, check_choice, check_positive
from hamgan.support.randomness import stream


class Bilinear(Game):
    """min over x1, max over x2, of the mean of x1ᵀA_i x2 + b_iᵀx1 + c_iᵀx2.

    The players take their sizes from a `BilinearDataModule`.

    Args:
        start: x0, as x1 followed by x2. By default its entries are from N(0, 1/d).
    """

    x1: nn.Parameter
    x2: nn.Parameter

    def __init__(self, start: list[float] | None = None) -> None:
        super().__init__()
        self.start = start

    def players(self) -> Sequence[list[nn.Parameter]]:
        return [self.x1], [self.x2]

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        # g is linear in the components. The mean of one would copy a matrix for nothing.
        A, b, c = (part[0] if part.shape[0] == 1 else part.mean(0) for part in batch)
        g = self.value(_times(A, self.x2), b, c)
        return g, -g

    def value(self, A_x2: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return self.x1 @ (A_x2 + b) + c @ self.x2

    def start_deviation(self, dim: int) -> float:
        return dim**-0.5

    def adapt(self, data: GameDataModule) -> None:
        if not isinstance(data, BilinearDataModule):
            raise InputError(
                f"{type(self).__name__} needs a BilinearDataModule, not a {type(data).__name__}."
            )
        self._means = [part.mean(0) for part in data.tensors]
        self._inverse: Tensor | None = None
        sizes = [len(mean) for mean in self._means[1:]]
        if hasattr(self, "x1"):
            return
        if self.start is None:
            rng = stream(data.seed, "start")
            x0 = [torch.from_numpy(rng.normal(0, self.start_deviation(d), d)) for d in sizes]
        else:
            start = torch.as_tensor(self.start, dtype=torch.float64)
            if start.shape != (sum(sizes),):
                raise InputError(
                    f"start must hold {sizes[0]} + {sizes[1]} numbers to fit the data; "
                    f"it has the shape {tuple(start.shape)}."
                )
            x0 = [part.clone() for part in start.split(sizes)]
        self.x1, self.x2 = map(nn.Parameter, x0)

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not hasattr(self, "x1") and {"x1", "x2"} <= weights.keys():
            self.x1, self.x2 = (nn.Parameter(weights[name].clone()) for name in ("x1", "x2"))

    def metrics(self) -> dict[str, Tensor]:
        scalar = len(self.x1) == len(self.x2) == 1  # then the whole trajectory can be drawn
        return {"position/x1": self.x1[0], "position/x2": self.x2[0]} if scalar else {}

    def solution(self) -> Tensor | None:
        """Project x onto the solutions of A x2 + b = 0 and Aᵀx1 + c = 0."""
        A, b, c = self._means
        if self._inverse is None:
            self._inverse = self._pseudo_inverse(A, b, c)
        x1, x2 = self.x1.to(A), self.x2.to(A)
        x1 = x1 - _times(self._inverse.t(), _times(A.t(), x1) + c)
        x2 = x2 - _times(self._inverse, _times(A, x2) + b)
        return torch.cat([x1, x2])

    def constants(self, data: GameDataModule) -> Constants:
        assert data.tensors is not None
        with torch.no_grad():
            x0, solution = torch.cat([self.x1, self.x2]).cpu(), self.solution()
        assert solution is not None
        A, b, c = data.tensors
        return bilinear_constants(A, b, c, x0, solution)

    @staticmethod
    def _pseudo_inverse(A: Tensor, b: Tensor, c: Tensor) -> Tensor:
        inverse = torch.where(A == 0, 0, 1 / A) if A.ndim == 1 else torch.linalg.pinv(A)
        reachable = _times(A, _times(inverse, b)), _times(A.t(), _times(inverse.t(), c))
        if not torch.allclose(torch.cat(reachable), torch.cat([b, c]), atol=1e-8):
            warnings.warn(
                "This game has no equilibrium: the mean of b or c is outside the range of the "
                "mean of A. H cannot reach 0, and distances are to its nearest minimiser.",
                stacklevel=1,
            )
        return inverse


class SufficientlyBilinear(Bilinear):
    """The game F(x1) + δ·x1ᵀA_i x2 + b_iᵀx1 + c_iᵀx2 − F(x2), with F neither convex nor concave.

    Args:
        delta: δ, the strength of the coupling.
        start: x0, as x1 followed by x2. By default its entries are from N(0, 8²).
        supplied: Any of L_H, mu_H and L_max, for `lr: theory`, in place of the computed ones.
    """

    def __init__(
        self,
        delta: float = 7.0,
        start: list[float] | None = None,
        supplied: dict[str, float] | None = None,
    ) -> None:
        super().__init__(start)
        check_positive("delta", delta)
        for name, value in (supplied or {}).items():
            check_choice("Each key of supplied", name, ("L_H", "mu_H", "L_max"))
            check_positive(name, value)
        self.delta = delta
        self.supplied = supplied or {}

    def value(self, A_x2: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return _F(self.x1) + super().value(self.delta * A_x2, b, c) - _F(self.x2)

    def start_deviation(self, dim: int) -> float:
        return 8.0

    def solution(self) -> Tensor | None:
        _, b, c = self._means
        return None if b.any() or c.any() else torch.cat([b, c])  # F'(0) = 0, so then x* = 0

    def constants(self, data: GameDataModule) -> Constants:
        """The theory asks for a bound on ‖ξ_i‖ everywhere. There is none: x0's stands in."""
        field = Field(self, data)
        x0 = field.layout.read()
        components = [one for chunk in field.chunks() for one in chunk.split(1)]
        norms = torch.stack([field.xi(x0, one).norm() for one in components]).cpu()
        assert data.tensors is not None
        curvature = 3 / min(len(self.x1), len(self.x2))
        A = self.delta * data.tensors[0]
        return sufficiently_bilinear_constants(A, norms, curvature, self.supplied)


def _times(A: Tensor, v: Tensor) -> Tensor:
    """Return A v, where a vector stands for a diagonal matrix."""
    return A * v if A.ndim == 1 else A @ v


def _F(x: Tensor) -> Tensor:
    cos = torch.cos(x)
    right = torch.where(x <= math.pi / 2, -3 * cos, 2 * x - cos - math.pi)
    return torch.where(x <= -math.pi / 2, -3 * (x + math.pi / 2), right).mean()
