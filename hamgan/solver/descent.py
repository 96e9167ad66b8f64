"""Hands a flat direction to a torch optimiser, as its parameters' gradients."""

from collections.abc import Collection
from typing import Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from hamgan.core.field import Field
from hamgan.solver.optimizers import plain_momentum
from hamgan.support import private


class OptimizerStep(Protocol):
    """Steps the optimiser in a way of its own, as a trainer does for its hooks and its count."""

    watched: bool

    def __call__(self, counted: bool) -> None: ...

    def count(self) -> None:
        """Count a step that was taken without it, as one that is not `watched` may be."""


class Descent:
    """Moves the parameters by the optimiser, and then projects them."""

    def __init__(self, optimizer: Optimizer, field: Field) -> None:
        self.optimizer, self.field, self.layout = optimizer, field, field.layout
        self.optimizer_step: OptimizerStep | None = None  # It is None without a trainer.
        self._step_size: tuple[list[float], Tensor] | None = None

    def step(self, d: Tensor, players: Collection[int] | None, counted: bool) -> None:
        """Move these players, or all, along −d, and then to the nearest allowed point."""
        layout, step = self.layout, self.optimizer_step
        moving = range(len(layout.players)) if players is None else players
        # The wrappers round an optimiser's step take longer than a small game's direction.
        unwatched = step is not None and not step.watched
        if unwatched and self._is_subtraction() and (views := layout.flat_views()):
            parts = d.detach().split_with_sizes(layout.sizes)
            for k in moving:
                lr, span = float(self.optimizer.param_groups[k]["lr"]), layout.spans[k]
                private.add_each(views[span], parts[span], alpha=-lr)
            private.mark_stepped(self.optimizer)
        else:
            self._give(layout.split(d), moving)
            try:
                self.optimizer.step() if step is None or unwatched else step(counted)
            finally:
                for parameter in layout.parameters:
                    parameter.grad = None
        if step is not None and unwatched and counted:
            step.count()
        if self.field.projection:
            layout.write(self.field.projection(layout.read()))

    def step_size(self, one_number: bool) -> Tensor:
        """The groups' step sizes, to multiply x by. It is 0 for a parameter in no group."""
        groups, layout = self.optimizer.param_groups, self.layout
        now = [float(group["lr"]) for group in groups]
        if self._step_size is None or self._step_size[0] != now:
            own = {
                id(p): lr for group, lr in zip(groups, now, strict=True) for p in group["params"]
            }
            each = [own.get(id(parameter), 0.0) for parameter in layout.parameters]
            self._step_size = now, layout.spread(each, layout.sizes, one_number)
        return self._step_size[1]

    def _is_subtraction(self) -> bool:
        plain = plain_momentum(self.optimizer, self.layout) == 0
        return plain and all(parameter.requires_grad for parameter in self.layout.parameters)

    def _give(self, parts: list[Tensor], moving: Collection[int]) -> None:
        layout = self.layout
        for k, (parameter, part) in enumerate(zip(layout.parameters, parts, strict=True)):
            # As in a plain loop, what no loss reaches has no gradient, and so is not decayed.
            moves = layout.owners[k] in moving and parameter.requires_grad
            if not (moves and (k in self.field.step.reached or part.any())):
                parameter.grad = None
            elif parameter.is_contiguous():
                parameter.grad = part
            else:  # fused optimisers need the two laid out alike
                parameter.grad = torch.empty_like(parameter).copy_(part)
