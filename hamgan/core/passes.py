"""One call of a game's `losses`, and what the code inside may ask about it."""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hamgan.core.draw import Batch
from hamgan.support.randomness import seeded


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


CURRENT_PASS: ContextVar[Pass | None] = ContextVar("pass", default=None)


def uniform_for_each_sample(like: Tensor) -> Tensor:
    """torch.rand for each row, with the values that one process would draw for the whole batch."""
    now = CURRENT_PASS.get()
    share = None if now is None or now.batch.size != len(like) else now.batch.share
    if share is None:
        return torch.rand(len(like), dtype=like.dtype, device=like.device)
    with seeded(share.seed, like.device):
        whole = torch.rand(len(like) * share.count, dtype=like.dtype, device=like.device)
    return whole.view(-1, share.count, share.batch_size)[:, share.rank].flatten()
