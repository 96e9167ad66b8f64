"""One optimiser step along a flat direction, by the cheapest way that gives the same step."""

import inspect
from collections.abc import Collection
from typing import Any

import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.optim import Optimizer

from hamgan.core.layout import Layout
from hamgan.games.base import Game
from hamgan.methods.optimizers import has_hooks, plain_momentum

_ENTRYWISE = (torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop)


class Descent:
    """Lightning's and torch's wrappers around a step cost as much as a small game's direction,
    so they are left out unless a hook would notice.
    """

    def __init__(self, optimizer: Optimizer, layout: Layout) -> None:
        self.optimizer = optimizer
        self.layout = layout
        self._flat = _flatten(optimizer, layout)

    def begin_training(self, game: Game) -> None:
        self._counter: Any = game.optimizers()
        watchers = [game, *game.trainer.callbacks]  # type: ignore[attr-defined]
        self._watched = has_hooks(self.optimizer) or any(
            is_overridden("on_before_optimizer_step", each) for each in watchers
        )
        self._is_plain = plain_momentum(self.optimizer) == 0
        self._bare_step = inspect.unwrap(type(self.optimizer).step)
        self.optimizer._opt_called = True  # type: ignore[attr-defined]  # or schedulers would warn
        for parameter in self.layout.parameters:
            parameter.grad = None

    def step(self, x: Tensor | None, d: Tensor, players: Collection[int], counted: bool) -> None:
        """Move these players along −d. `x` is the parameters' present value, if it is at hand."""
        if self._watched or not (self._is_plain or self._flat):
            self._optimise(x, d, players, (self._counter if counted else self.optimizer).step)
            return
        with torch.no_grad():
            if self._is_plain:
                self._subtract(d, players)
            else:
                self._optimise(x, d, players, lambda: self._bare_step(self.optimizer))
        if counted:
            self._counter._on_before_step()
            self._counter._on_after_step()

    def _subtract(self, d: Tensor, players: Collection[int]) -> None:
        layout, parts = self.layout, self.layout.split(d)
        for k in players:
            lr = float(self.optimizer.param_groups[k]["lr"])
            torch._foreach_add_([*layout.players[k]], parts[layout.spans[k]], alpha=-lr)

    def _optimise(self, x: Tensor | None, d: Tensor, players: Collection[int], step: Any) -> None:
        layout, flat = self.layout, self._flat
        given: list[tuple[Tensor, Tensor]] = []
        if flat is None or self._watched:
            parts = layout.split(d)
            for k in players:
                given += zip(layout.players[k], parts[layout.spans[k]], strict=True)
        if flat is not None:
            moving = layout.read() if x is None else x.clone()
            values, parts = (list(t.split_with_sizes(layout.player_sizes)) for t in (moving, d))
            for k in players:
                flat[k].data = values[k]
                given.append((flat[k], parts[k]))
        for tensor, gradient in given:
            tensor.grad = gradient
        step()
        for tensor, _ in given:
            tensor.grad = None
        if flat is not None:
            layout.write(moving)


def _flatten(optimizer: Optimizer, layout: Layout) -> list[Tensor] | None:
    """Give an entrywise optimiser one flat tensor for each player, and return those.

    It takes the same steps, with a fraction of the calls that a small network's layers would need.
    """
    groups = optimizer.param_groups
    as_given = [list(map(id, g["params"])) for g in groups] == [
        list(map(id, p)) for p in layout.players
    ]
    if type(optimizer) not in _ENTRYWISE or not as_given:
        return None
    flat = [part.clone() for part in layout.read().split(layout.player_sizes)]
    for group, tensor in zip(groups, flat, strict=True):
        group["params"] = [tensor]
    return flat
