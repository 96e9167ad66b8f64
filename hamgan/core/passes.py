"""The records of a step and of each of its passes, and what code inside a pass may ask of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.core.draw import Batch
from hamgan.support.randomness import seeded


@dataclass(slots=True)
class Step:
    """What the passes of one step share, and the record that they leave.

    Attributes:
        buffers: The buffers that every pass starts from.
        number: The step's number, from 0. It is None where the game's mean over steps is wanted.
        training: Whether the first pass is the step's own, whose side effects are kept.
        live: A vector x that equals the game's parameters, so that a pass at it can use those.
        cost: The component gradients that have been evaluated.
        losses: The losses of the first pass.
        new_buffers: The buffers as the first pass left them.
        loss_state: The game's `loss_state` as the first pass left it, if that read it.
        reached: The indices of the parameters that have had a gradient.
        lazy_weights: The answers of `lazy_weight`. A trace holds for steps that get the same.
    """

    buffers: dict[str, Tensor]
    number: int | None = None
    training: bool = False
    live: Tensor | None = None
    cost: int = 0
    losses: Sequence[Tensor] = ()
    new_buffers: dict[str, Tensor] = field(default_factory=dict)
    loss_state: dict[str, Any] | None = None
    reached: set[int] = field(default_factory=set)
    lazy_weights: dict[int, int] = field(default_factory=dict)

    def lazy_weight(self, every: int) -> int:
        """The weight of a term that comes at every k-th step: k at such a step, and otherwise 0."""
        if every == 1:
            return 1
        weight = 1 if self.number is None else every * (self.number % every == 0)
        self.lazy_weights[every] = weight
        return weight

    def total_loss(self) -> Tensor:
        first, *others = self.losses or [torch.zeros(())]
        return sum(others, start=first)


@dataclass(slots=True)
class Pass:
    """One call of a game's `losses`, on one process.

    Attributes:
        own: Whether it is the step's own pass, whose side effects are kept.
        traced: Whether it is being recorded as a graph, which can have no side effect.
        leaves: The tensors that stand for the parameters.
        buffers: Its copy of the buffers.
        loss_state: Its copy of the game's `loss_state`, once it has asked for one.
    """

    step: Step
    batch: Batch
    own: bool = False
    traced: bool = False
    leaves: Sequence[Tensor] = ()
    buffers: dict[str, Tensor] = field(default_factory=dict)
    losses: Sequence[Tensor] = ()
    loss_state: dict[str, Any] | None = None


#: `losses(batch)` has no other way to learn which pass it is in.
CURRENT_PASS: ContextVar[Pass | None] = ContextVar("pass", default=None)


@contextmanager
def trial_pass(game: nn.Module, batch: Batch) -> Iterator[None]:
    """A call of `losses` inside it leaves the buffers, the state and the random numbers alone."""
    buffers = {name: buffer.clone() for name, buffer in game.named_buffers()}
    token = CURRENT_PASS.set(Pass(Step(buffers), batch))
    try:
        with seeded(batch.seed, next(game.parameters()).device), torch.enable_grad():
            yield
    finally:
        CURRENT_PASS.reset(token)
        with torch.no_grad():
            for name, before in buffers.items():
                game.get_buffer(name).copy_(before)


def lazy_weight(every: int) -> int:
    """`Step.lazy_weight` of the step that is under way."""
    now = CURRENT_PASS.get()
    return 1 if now is None else now.step.lazy_weight(every)


def uniform_for_each_sample(like: Tensor) -> Tensor:
    """torch.rand for each row, with the values that one process would draw for the whole batch."""
    now = CURRENT_PASS.get()
    share = None if now is None or now.batch.size != len(like) else now.batch.share
    if share is None:
        return torch.rand(len(like), dtype=like.dtype, device=like.device)
    with seeded(share.seed, like.device):
        whole = torch.rand(len(like) * share.count, dtype=like.dtype, device=like.device)
    return whole.view(-1, share.count, share.batch_size)[:, share.rank].flatten()
