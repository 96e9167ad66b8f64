"""Stochastic gradient descent-ascent."""

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method


class SGDA(Method):
    """Simultaneous stochastic gradient descent-ascent: d = ξ_i.

    The baseline. It spirals outwards on a bilinear game, at any step size.
    """

    batches = 1
    second_order = False
    any_sampling = True

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return draw.mean(lambda pair: field.xi(x, pair.i)), state
