"""A game's constraints, and the field that is zero at a constrained solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from hamgan.core.gradients import filled, gradient
from hamgan.core.layout import Layout
from hamgan.core.protocols import SmoothGame
from hamgan.support import legacy
from hamgan.support.errors import InputError


class Projection:
    """x ↦ P(x), the nearest allowed point. It is false for a game without constraints.

    Attributes:
        step: η in the projected field (x − P(x − ηξ))/η: one number, or one for each entry of x.
    """

    def __init__(self, game: SmoothGame, layout: Layout) -> None:
        self.game, self.layout = game, layout
        self.step: Tensor | float = 0.01
        self._named = dict(game.named_parameters())
        indices = {id(parameter): k for k, parameter in enumerate(layout.parameters)}
        self._indices = {
            name: indices[id(p)] for name, p in self._named.items() if id(p) in indices
        }
        self._constrained = self._check()

    def __bool__(self) -> bool:
        return self._constrained

    def __call__(self, x: Tensor) -> Tensor:
        if not self:
            return x
        parts = self.layout.split(x)
        given = self._named | {name: parts[k] for name, k in self._indices.items()}
        for name, value in self.game.project(given).items():
            if name in self._indices and self._named[name].requires_grad:
                parts[self._indices[name]] = value
        return self.layout.join(parts)

    def field(self, x: Tensor, xi: Tensor) -> Tensor:
        """(x − P(x − ηξ))/η, written so that it is exactly ξ where no constraint binds."""
        if not self:
            return xi
        ahead = x - self.step * xi
        return xi + (ahead - self(ahead)) / self.step

    def hamiltonian_gradient(
        self, x: Tensor, xi: Tensor, pullback: Callable[[Tensor], Tensor], one_sided: bool = False
    ) -> Tensor:
        """∇½‖field‖², by the chain rule through ξ. It is Jᵀξ where there is no constraint."""
        if not self:
            return pullback(xi)
        leaves = [x.detach().requires_grad_(), xi.detach().requires_grad_()]
        projected = self.field(*leaves)
        v, last = projected.detach().clone(), self.layout.player_sizes[-1]
        if one_sided:
            v[-last:] = 0
        by_x, by_xi = filled(gradient([projected], leaves, [v], last=True), leaves)
        if one_sided:
            by_x = torch.cat([torch.zeros_like(by_x[:-last]), by_x[-last:]])
        return by_x + pullback(by_xi)

    def _check(self) -> bool:
        if not self.game.is_constrained():
            return False
        given = {name: parameter.detach().clone() for name, parameter in self._named.items()}
        if (changed := legacy.first_projection(self.game.project, dict(given))) is NotImplemented:
            return False
        in_place = any(not torch.equal(given[name], p) for name, p in self._named.items())
        if in_place or not isinstance(changed, dict):
            raise InputError(
                "project() must leave its arguments alone, and return a dict of new tensors, as in "
                "`return {'u': parameters['u'].clamp(min=0)}`."
            )
        for name, value in changed.items():
            if name not in given or getattr(value, "shape", None) != given[name].shape:
                raise InputError(
                    f"project() gave {name!r}, which is no parameter of the game, or has another "
                    f"shape. Use the names of named_parameters(), such as {next(iter(given))!r}."
                )
        return True
