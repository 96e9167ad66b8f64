"""torch's optimisers as pure functions of x, the direction and their state."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from hamgan.compare.engine.graph import Tensors
from hamgan.core.layout import Layout
from hamgan.solver.player_optimizers import PlayerOptimizers
from hamgan.solver.rule import Turn
from hamgan.support.errors import NotTraceable
from hamgan.support.private import has_step_hooks, runs_only_torchs_code

#: A parameter group. Where there is a scheduler, the numbers that it may change are tensors.
Options = dict[str, Any]


def _sgd(x: Tensor, d: Tensor, state: Tensors, options: Options) -> Tensor:
    if _is_used(momentum := options["momentum"]):
        kept = 1 - options["dampening"]
        fresh = torch.where(_count(state) > 1, kept * d, d) if kept != 1 else d
        state["velocity"] = momentum * state["velocity"] + fresh
        d = d + momentum * state["velocity"] if options["nesterov"] else state["velocity"]
    return x - options["lr"] * d


def _adam(x: Tensor, d: Tensor, state: Tensors, options: Options) -> Tensor:
    (beta1, beta2), count = options["betas"], _count(state)
    state["mean"] = mean = state["mean"] + (1 - beta1) * (d - state["mean"])
    state["square"] = square = beta2 * state["square"] + (1 - beta2) * d * d
    if options["amsgrad"]:
        state["largest"] = square = state["largest"].maximum(square)
    scale = square.sqrt() / (1 - beta2**count).sqrt() + options["eps"]
    return x - options["lr"] / (1 - beta1**count) * mean / scale


def _rmsprop(x: Tensor, d: Tensor, state: Tensors, options: Options) -> Tensor:
    alpha = options["alpha"]
    state["square"] = square = alpha * state["square"] + (1 - alpha) * d * d
    if options["centered"]:
        state["mean"] = mean = state["mean"] + (1 - alpha) * (d - state["mean"])
        square = square - mean * mean
    d = d / (square.sqrt() + options["eps"])
    if _is_used(options["momentum"]):
        state["velocity"] = d = options["momentum"] * state["velocity"] + d
    return x - options["lr"] * d


_UPDATES: dict[type, Callable[[Tensor, Tensor, Tensors, Options], Tensor]] = {
    SGD: _sgd,
    Adam: _adam,
    AdamW: _adam,
    RMSprop: _rmsprop,
}


class PureOptimizer:
    """Its state has vectors like x, and `count`, which has the steps of each parameter."""

    def __init__(self, optimizer: Optimizer, layout: Layout, turns: list[Turn]) -> None:
        self._layout, self._groups = layout, optimizer.param_groups
        self._counts_differ = any(turn.player is not None for turn in turns)
        parts = optimizer.optimizers if type(optimizer) is PlayerOptimizers else [optimizer]
        for part in parts:
            if type(part) not in _UPDATES:
                names = ", ".join(kind.__name__ for kind in _UPDATES)
                raise NotTraceable(f"its optimiser, {type(part).__name__}, is none of {names}")
            if not runs_only_torchs_code(part) or has_step_hooks(optimizer) or part.state:
                raise NotTraceable("its optimiser has hooks, or a state to start from")
        self._updates = [_UPDATES[type(part)] for part in parts for _ in part.param_groups]
        members = [(id(p), k) for k, group in enumerate(self._groups) for p in group["params"]]
        if len(group_of := dict(members)) < len(members):
            raise NotTraceable("its optimiser holds a parameter twice")
        self._group_of = [group_of.get(id(parameter)) for parameter in layout.parameters]

    def start(self, x: Tensor) -> Tensors:
        """An update shows which state it needs by reading it."""
        used: Tensors = defaultdict(lambda: torch.zeros(()))
        for update, group in zip(self._updates, self._groups, strict=True):
            update(torch.zeros(()), torch.zeros(()), used, group)
        counts = torch.zeros(len(self._group_of), dtype=torch.float64)
        return {key: counts if key == "count" else torch.zeros_like(x) for key in used}

    def step(
        self,
        x: Tensor,
        d: Tensor,
        state: Tensors,
        groups: list[Options],
        player: int | None,
        reached: Collection[int],
    ) -> tuple[Tensor, Tensors]:
        """Move one player, or all, as `Descent.step` has the real optimiser do."""
        layout, pieces = self._layout, []
        ends = [0, *itertools.accumulate(layout.sizes)]

        # Neighbours that are treated alike are moved as one vector.
        kinds = [
            (update, {key: id(v) if isinstance(v, Tensor) else v for key, v in _numbers(group)})
            for update, group in zip(self._updates, groups, strict=True)
        ]

        def treatment(k: int) -> tuple[int | None, int, int | None]:
            group = self._group_of[k] if player in (None, layout.owners[k]) else None
            first_alike = None if group is None else kinds.index(kinds[group])
            return first_alike, layout.owners[k] * self._counts_differ, None if k in reached else k

        for (group, _, unreached), members in itertools.groupby(range(len(ends) - 1), treatment):
            first, *others = members
            span = slice(ends[first], ends[first + 1 + len(others)])
            old = {k: v[first] if k == "count" else v[span] for k, v in state.items()}
            new, old["x"] = dict(old), x[span]
            if group is not None:
                new["x"] = self._moved(group, x[span], d[span], new, groups[group])
                if unreached is not None:  # With no gradient, it is left alone.
                    new = {key: torch.where(d[span].any(), new[key], old[key]) for key in new}
            new = old | new
            pieces.append(
                {k: v.expand(1 + len(others)) if k == "count" else v for k, v in new.items()}
            )
        joined = {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}
        return joined.pop("x"), joined

    def _moved(self, group: int, x: Tensor, d: Tensor, state: Tensors, options: Options) -> Tensor:
        d, decay = -d if options["maximize"] else d, options["weight_decay"]
        if decay and options.get("decoupled_weight_decay"):
            x = x * (1 - options["lr"] * decay)
        elif decay:
            d = d + decay * x
        return self._updates[group](x, d, state, options)


def _numbers(group: Options) -> Iterator[tuple[str, Any]]:
    for key, value in group.items():
        if key == "betas":
            yield from zip(("beta1", "beta2"), value, strict=True)
        elif key != "params":
            yield key, value


def _count(state: Tensors) -> Tensor:
    state["count"] = state["count"] + 1
    return state["count"]


def _is_used(momentum: Tensor | float) -> bool:
    return isinstance(momentum, Tensor) or momentum != 0
