"""One call of a game's `losses`, and what the code inside may ask about it."""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hamgan.core.draw import Batch
from hamgan.support.randomness import seeded


class Timing:
    """Which lazy terms a step has. It has no step where the game's mean over steps is wanted.

    Attributes:
        asked: The answers so far, by interval: a trace holds for the steps that get the same.
    """

    def __init__(self, step: int | None = None) -> None:
        self.step = step
        self.asked: dict[int, int] = {}

    def weight(self, every: int) -> int:
        """Of a term that comes at every k-th step, from the first on: k then, and otherwise 0."""
        if every > 1:
            self.asked[every] = 1 if self.step is None else every * (self.step % every == 0)
        return self.asked.get(every, 1)


@dataclass(slots=True)
class Pass:
    """One evaluation of the losses, on one process.

    Attributes:
        own: Whether it is the step's own pass, whose side effects are kept.
        traced: Whether it is being recorded as a graph, which can have no side effect.
        leaves: The tensors that stand for the parameters.
        buffers: As the pass left them.
        state: Its copy of the game's `loss_state`, once it has asked for one.
    """

    batch: Batch
    own: bool
    traced: bool
    leaves: Sequence[Tensor]
    buffers: dict[str, Tensor]
    losses: Sequence[Tensor] = ()
    state: dict[str, Any] | None = None
    timing: Timing | None = None


CURRENT_PASS: ContextVar[Pass | None] = ContextVar("pass", default=None)


def lazy_weight(every: int) -> int:
    """See `Timing.weight`."""
    now = CURRENT_PASS.get()
    return 1 if now is None or now.timing is None else now.timing.weight(every)


def uniform_for_each_sample(like: Tensor) -> Tensor:
    """torch.rand for each row, with the values that one process would draw for the whole batch."""
    now = CURRENT_PASS.get()
    share = None if now is None or now.batch.size != len(like) else now.batch.share
    if share is None:
        return torch.rand(len(like), dtype=like.dtype, device=like.device)
    with seeded(share.seed, like.device):
        whole = torch.rand(len(like) * share.count, dtype=like.dtype, device=like.device)
    return whole.view(-1, share.count, share.batch_size)[:, share.rank].flatten()
