"""Hands a flat direction to a torch optimiser, as its parameters' gradients."""

from collections.abc import Collection
from typing import Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from hamgan.core.field import Field
from hamgan.core.gradients import Gradients, filled
from hamgan.solver.optimizers import plain_momentum
from hamgan.solver.quick_adam import quick_adam_step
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

    @property
    def needs_projected_direction(self) -> bool:
        """Whether the optimiser scales each entry by itself, under a constraint that is no box."""
        is_adaptive = not isinstance(self.optimizer, torch.optim.SGD)
        return self.field.projection.ties_entries and is_adaptive

    def step(self, d: Tensor | Gradients, players: Collection[int] | None, counted: bool) -> None:
        """Move these players, or all, along −d, and then to the nearest allowed point."""
        layout, step = self.layout, self.optimizer_step
        moving = range(len(layout.players)) if players is None else players
        # The wrappers round an optimiser's step take longer than a small game's direction.
        unwatched = step is not None and not step.watched
        is_unseen = unwatched and private.runs_only_torchs_code(self.optimizer)
        if self.field.projection or not is_unseen:
            self.field.release()
        self.field.step.live = None
        if is_unseen and isinstance(d, Tensor) and (views := self._views_to_subtract_from()):
            parts = d.detach().split_with_sizes(layout.sizes)
            for k in moving:
                lr, span = float(self.optimizer.param_groups[k]["lr"]), layout.spans[k]
                private.for_each.add_(views[span], parts[span], alpha=-lr)
            private.mark_stepped(self.optimizer)
        else:
            if self.needs_projected_direction:
                flat = d if isinstance(d, Tensor) else layout.join(filled(d, layout.parameters))
                d = self.field.projection.for_adaptive_step(layout.read(), flat)
            self._give(self._gradients(d) if isinstance(d, Tensor) else d, moving)
            try:
                if step is not None and step.watched:
                    step(counted)
                elif is_unseen and quick_adam_step(self.optimizer):
                    private.mark_stepped(self.optimizer)
                else:
                    self.optimizer.step()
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

    def _views_to_subtract_from(self) -> list[Tensor]:
        """The parameters, if the optimiser's step would be no more than a subtraction."""
        layout = self.layout
        is_plain = plain_momentum(self.optimizer, layout) == 0
        return layout.flat_views() if is_plain and not layout.frozen() else []

    def _gradients(self, d: Tensor) -> Gradients:
        """As in a plain loop, what no loss reaches has no gradient, and so is not decayed."""
        reached, parts = self.field.step.reached, self.layout.split(d)
        return [part if k in reached or part.any() else None for k, part in enumerate(parts)]

    def _give(self, parts: Gradients, moving: Collection[int]) -> None:
        layout, given = self.layout, set()
        for parameter, part, owner in zip(layout.parameters, parts, layout.owners, strict=True):
            if part is None or owner not in moving or not parameter.requires_grad:
                parameter.grad = None
                continue
            part = part.to_dense() if part.is_sparse else part
            # Fused optimisers need the two laid out alike, and autograd may return a tensor twice.
            if part.stride() != parameter.stride() or part.data_ptr() in given:
                part = torch.empty_like(parameter).copy_(part)
            given.add(part.data_ptr())
            parameter.grad = part
