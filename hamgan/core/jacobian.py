"""The Jacobian J of ξ as a linear operator. It is never formed."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hamgan.core.draw import Batch
from hamgan.core.gradients import Gradients, filled, gradient

if TYPE_CHECKING:
    from hamgan.core.field import Field


class Linearization:
    """ξ on one batch of one process, with the graph that gives its products with J."""

    def __init__(self, field: "Field", x: Tensor, batch: Batch) -> None:
        self._field, self._layout = field, field.layout
        with torch.enable_grad():
            self._pass = field.evaluate(x, batch, record=True)
        self._xi = field.gradients(self._pass, create_graph=True)
        self._transposed: tuple[list[Tensor], Gradients] | None = None

    def xi(self) -> Tensor:
        return self._joined([*self._xi])

    def rmatvec(self, v: Tensor) -> Tensor:
        with self._field.as_in(self._pass):
            return self._joined(gradient(self._xi, self._pass.leaves, self._layout.split(v)))

    def matvec(self, v: Tensor) -> Tensor:
        """Jᵀu is linear in u, so its own pullback, with respect to u, is J."""
        u, pulled = self._transposed or self._transpose(v)
        with self._field.as_in(self._pass):
            return self._joined(gradient(pulled, u, self._layout.split(v)))

    def products(self, v: Tensor) -> Tensor:
        """Jᵀv and Jv, stacked. With u = v, the first comes on the way to the second."""
        return torch.stack([self._joined(self._transpose(v)[1]), self.matvec(v)])

    def _transpose(self, v: Tensor) -> tuple[list[Tensor], Gradients]:
        u = [part.requires_grad_() for part in self._layout.split(v.detach().clone())]
        with self._field.as_in(self._pass):
            self._transposed = u, gradient(self._xi, self._pass.leaves, u, create_graph=True)
        return self._transposed

    @torch.no_grad()
    def _joined(self, parts: Gradients) -> Tensor:
        return self._layout.join(filled(parts, self._pass.leaves)).detach()


class Jacobian:
    """ξ and J at one point, as `Field.jacobian` gives them.

    Args:
        mean: Takes a function of a linearization to its mean over the data.
    """

    def __init__(self, mean: Callable[[Callable[[Linearization], Tensor]], Tensor]) -> None:
        self._mean = mean

    @cached_property
    def xi(self) -> Tensor:
        """ξ, which is each player's gradient of its own loss."""
        return self._mean(Linearization.xi)

    def matvec(self, v: Tensor) -> Tensor:
        """The Jacobian-vector product Jv."""
        return self._mean(lambda part: part.matvec(v))

    def rmatvec(self, v: Tensor) -> Tensor:
        """The vector-Jacobian product Jᵀv."""
        return self._mean(lambda part: part.rmatvec(v))
