"""A game's constraints, and the field that is zero at a constrained solution."""

import re
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from hamgan.core.gradients import filled, gradient
from hamgan.core.layout import Layout
from hamgan.core.protocols import SmoothGame
from hamgan.core.second_derivatives import graph_nodes, operations
from hamgan.support import legacy
from hamgan.support.errors import InputError

#: The operations that bound each entry by itself.
_BOUNDS = re.compile("Clamp|Relu|Hardtanh|Maximum|Minimum|AccumulateGrad")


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
        for name, value in self.game.project(self._by_name(parts)).items():
            if name in self._indices and self._named[name].requires_grad:
                parts[self._indices[name]] = value
        return self.layout.join(parts)

    def field(self, x: Tensor, xi: Tensor) -> Tensor:
        """(x − P(x − ηξ))/η, written so that it is exactly ξ where no constraint binds."""
        if not self:
            return xi
        ahead = x - self.step * xi
        return xi + (ahead - self(ahead)) / self.step

    def for_adaptive_step(self, x: Tensor, d: Tensor) -> Tensor:
        """d without the part that pushes against a constraint, unless that is a box.

        An optimiser such as Adam scales each entry by itself. That would turn the push along the
        boundary, and the run would come to rest at a wrong point.
        """
        return torch.where(self._is_tied, self.field(x, d), d)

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

    @cached_property
    def groups(self) -> Tensor | None:
        """A number for each entry of x, shared by those that a constraint ties together.

        P stays the nearest point if each group is measured in a unit of its own.
        """
        if not self:
            return None
        layout = self.layout
        leaves = [part.requires_grad_() for part in layout.split(layout.read())]
        groups = torch.arange(sum(layout.sizes), device=layout.device)
        own = groups.split(layout.sizes)
        try:
            with torch.enable_grad():
                projected = self.game.project(self._by_name(leaves))
        except RuntimeError:  # It leaves torch, as a first-order method allows.
            return torch.zeros_like(groups)
        for name, value in projected.items():
            if (k := self._indices.get(name)) is None:
                continue
            reached = {id(getattr(node, "variable", None)) for node in graph_nodes([value])}
            tied = {k} | {j for j, leaf in enumerate(leaves) if id(leaf) in reached}
            is_box = value.requires_grad and all(map(_BOUNDS.search, operations([value])))
            if len(tied) > 1 or not is_box:
                members = torch.isin(groups, torch.cat([own[j] for j in tied]))
                groups[members] = groups[members].min()
        return groups

    @cached_property
    def ties_entries(self) -> bool:
        """Whether there is a constraint that is no box."""
        return bool(self) and bool(self._is_tied.any())

    @cached_property
    def _is_tied(self) -> Tensor:
        assert self.groups is not None
        return self.groups.bincount()[self.groups] > 1

    def _by_name(self, parts: list[Tensor]) -> dict[str, Tensor]:
        """All the game's parameters, with these in place of the players'."""
        return self._named | {name: parts[k] for name, k in self._indices.items()}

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
