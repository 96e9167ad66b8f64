"""A method's rule with what every method may add to it: clipping, and the choice of output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.solver.protocol import UpdateRule

_OUTPUT_COIN = 3


class Event(NamedTuple):
    """Something rare that follows a step, such as a refresh.

    Attributes:
        when: Takes the step and the coins, and says whether it happens. It is also given arrays,
            so combine conditions with & and |. Steps count from 0, and the three coins are uniform.
        action: Takes the field, x before the step, x after it and the state. It returns a new x
            and state.
    """

    when: Callable[[Any, Any], Any]
    action: Callable[[Field, Tensor, Tensor, State], tuple[Tensor, State]]


class Turn(NamedTuple):
    """One optimiser step along ξ, of a method that takes several in an iteration.

    Attributes:
        batch: The index of its batch in the draw.
        player: The player that moves, or None for all.
        from_start: Whether the step is taken from where the iteration began.
    """

    batch: int
    player: int | None = None
    from_start: bool = False


class Rule:
    """It is pure, like the method's own functions. Eager, compiled and batched steps all use it."""

    def __init__(self, method: UpdateRule) -> None:
        self.method = method
        self.events = list(method.events())
        self.has_own_output = method.output != "last"
        if method.output == "random":
            # The m-th iterate replaces the output with probability 1/m: a uniform choice, whenever
            # the run ends.
            self.events.append(Event(lambda k, coins: coins[_OUTPUT_COIN] * (k + 2) < 1, _choose))

    def start(self, field: Field, x: Tensor) -> State:
        state = self.method.start(field, x)
        if self.method.output == "random":
            return state | {"output/chosen": x}
        if self.method.output == "average":
            return state | {"output/mean": torch.zeros_like(x), "output/count": x.new_zeros(())}
        return state

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        d, changed = self.method.direction(field, x, state, draw, lr)
        return self.clipped(d), self.counting(x, state | changed)

    def turn_direction(
        self, player: int | None, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return self.clipped(field.xi(x, draw.i, player)), state

    def clipped(self, d: Tensor) -> Tensor:
        longest = self.method.clip_norm
        return d if longest is None else d * (longest / d.norm().clamp(min=longest))

    def counting(self, x: Tensor, state: State) -> State:
        """The state with x added to the average, if one is kept."""
        if self.method.output != "average":
            return state
        count = state["output/count"] + 1
        mean = state["output/mean"] + (x - state["output/mean"]) / count
        return state | {"output/mean": mean, "output/count": count}

    def follow(
        self, event: Event, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        x, changed = event.action(field, before, x, state)
        return x, state | changed

    def output(self, x: Tensor, state: State | None) -> Tensor:
        """The run's result, were it to end at x."""
        if state is None or self.method.output == "last":
            return x
        if self.method.output == "random":
            return state["output/chosen"]
        return self.counting(x, state)["output/mean"]


def _choose(field: Field, before: Tensor, x: Tensor, state: State) -> tuple[Tensor, State]:
    return x, {"output/chosen": x}
