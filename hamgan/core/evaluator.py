"""Runs a game's `losses` as docs/contract.md promises. It is the half of `Field` with no maths."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from hamgan.core.chunking import Chunks
from hamgan.core.draw import Batch, Indices
from hamgan.core.layout import Layout
from hamgan.core.passes import CURRENT_PASS, Pass, Step
from hamgan.core.projection import Projection
from hamgan.core.protocols import RETRY, FiniteSum, SmoothGame, turn_shortcut
from hamgan.core.second_derivatives import Workaround, Workarounds
from hamgan.support import legacy
from hamgan.support.errors import NotTraceable
from hamgan.support.private import nodes_made, recomputing
from hamgan.support.randomness import (
    BorrowedGenerators,
    generator_states,
    python_or_numpy_has_drawn,
    seeded,
    set_generator_states,
)

#: From a field and a subset of the components, or None for all, to the batches of a pass.
ChunkSource = Callable[[Any, Indices | None], Iterable[Batch]]


class Evaluator(legacy.FieldAttributes):
    """Gives each pass its parameters, its own buffers and batch, and its seeds."""

    def __init__(self, game: SmoothGame, data: FiniteSum) -> None:
        self.game = game
        self.data = data
        self.layout = Layout(game)
        self.projection = Projection(game, self.layout)
        self.chunking = Chunks()
        self._chunks: ChunkSource = self.chunking
        self._generators = BorrowedGenerators(self.layout.device)
        self._shortcut = turn_shortcut(game)
        self._workarounds = Workarounds(game.modules(), self._has_shortcut)
        self._autocast: Workaround = nullcontext
        self._traced = False
        self.begin()

    def begin(
        self,
        live: Tensor | None = None,
        buffers: dict[str, Tensor] | None = None,
        training: bool = False,
        number: int | None = None,
    ) -> Step:
        """Start a step, and return its record. In `training`, call `release` at its end."""
        self.step = Step(self.layout.buffers() if buffers is None else buffers, number, training)
        self.step.live = live
        return self.step

    def release(self) -> None:
        """Give the random generators back, before any code of the user's runs."""
        self._generators.give_back()

    def fresh(
        self,
        buffers: dict[str, Tensor],
        chunks: ChunkSource | None = None,
        traced: bool = False,
        number: int | None = None,
    ) -> Self:
        """A copy at the start of a step of its own. `chunks` replaces the data in full passes."""
        other = copy.copy(self)
        other.begin(buffers=buffers, number=number)
        other._workarounds = self._workarounds.within()
        other._chunks, other._traced = chunks or self._chunks, traced
        other.chunking = chunks if isinstance(chunks, Chunks) else self.chunking
        return other

    def for_checks(self, *contexts: Workaround, buffers: dict[str, Tensor] | None = None) -> Self:
        """A fresh copy without autocast, whose passes run inside these contexts."""
        other = self.fresh(self.layout.buffers() if buffers is None else buffers)
        other._workarounds, other._autocast = self._workarounds.within(*contexts), nullcontext
        return other

    def use_bfloat16(self) -> None:
        """Run the passes under autocast. The parameters and ξ stay in float32."""
        device = self.layout.device.type
        self._autocast = partial(torch.autocast, device, torch.bfloat16, cache_enabled=False)

    def work_around(self, second_order: bool) -> None:
        """From now on, avoid the operations whose derivatives would be missing or wrong."""
        self._workarounds.look_for(second_order)

    def working_around(self) -> AbstractContextManager[None]:
        """The context in which torch avoids those operations."""
        return self._workarounds.applied()

    def chunks(self, subset: Indices | None = None) -> Iterable[Batch]:
        """This process's batches for a full pass, or for a pass over `subset`."""
        return self._chunks(self, subset)

    def evaluate(
        self, x: Tensor | None, batch: Batch, record: bool = False, player: int | None = None
    ) -> Pass:
        """The losses at x, or else at the game's parameters, with their graph.

        With `record`, it may be the step's first pass. With `player`, only that loss need be right.
        """
        layout, step, shortcut = self.layout, self.step, self._shortcut
        is_first = record and not step.losses
        leaves = layout.parameters if x is None or x is step.live else layout.leaves(x)
        trainable = [leaf.requires_grad for leaf in leaves]
        is_own = is_first and step.training
        done = Pass(step, batch, is_own, self._traced, leaves, self.buffer_copies())
        nodes, token = nodes_made(), CURRENT_PASS.set(done)
        self._generators.seed(batch.seed)
        try:
            with (
                layout.using(leaves, done.buffers),
                recomputing(partial(self._replaying, leaves)),
                self._workarounds.applied(),
                self._autocast(),
            ):
                if player is None or is_first or shortcut is None:
                    losses = self.game.losses(batch.copied_data())
                else:
                    losses = shortcut.losses(batch.copied_data(), player, done)
            if self._traced and python_or_numpy_has_drawn(batch.seed):
                raise NotTraceable("it draws random numbers from `random` or NumPy")
        finally:
            CURRENT_PASS.reset(token)
            if not step.training:
                self._generators.give_back()
        for leaf, was in zip(leaves, trainable, strict=True):
            if leaf.requires_grad != was:  # The losses froze one player for the other's loss.
                leaf.requires_grad_(was)
        done.losses = _scalars(losses)
        if losses is RETRY or self._workarounds.found_more(done.losses, nodes_made() - nodes):
            return self.evaluate(x, batch, record, player)
        if is_first:
            step.losses = [loss.detach() for loss in done.losses]
            step.new_buffers, step.loss_state = done.buffers, done.loss_state
        return done

    def as_in(self, done: Pass) -> AbstractContextManager[None]:
        """For a backward pass: a custom backward may read parameters, or run the networks again."""
        may_run = self._workarounds.backward_may_run_networks
        return self.layout.using(done.leaves, self.buffer_copies() if may_run else {})

    def buffer_copies(self) -> dict[str, Tensor]:
        return {name: buffer.clone() for name, buffer in self.step.buffers.items()}

    def _has_shortcut(self) -> bool:
        return self._shortcut is not None and self._shortcut.applies()

    def _replaying(self, leaves: Sequence[Tensor], function: Any) -> Any:
        """For an activation checkpoint: `function` as it would run now, whenever it is called."""
        layout, device = self.layout, self.layout.device
        buffers = {name: buffer.clone() for name, buffer in layout.buffers().items()}
        states = generator_states(device)

        def replay(*args: Any, **kwargs: Any) -> Any:
            copies = {name: buffer.clone() for name, buffer in buffers.items()}
            nested = recomputing(partial(self._replaying, leaves))
            with seeded(0, device), layout.using(leaves, copies), self.working_around(), nested:
                set_generator_states(states, device)
                return function(*args, **kwargs)

        return replay


def _scalars(losses: Any) -> Any:
    """A loss of the shape (1,) counts as a scalar. The first pass reports any other fault."""
    if not isinstance(losses, tuple | list):
        return losses
    return [
        x.reshape(()) if isinstance(x, Tensor) and x.ndim and x.numel() == 1 else x for x in losses
    ]
