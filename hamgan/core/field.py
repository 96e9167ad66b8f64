"""The vector field ξ of a game, and products with its Jacobian J, by double backprop."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from hamgan.core.chunking import Chunks
from hamgan.core.draw import Batch, Indices
from hamgan.core.gradients import Gradients, filled, gradient, player_gradients, pull_back
from hamgan.core.jacobian import Jacobian, Linearization
from hamgan.core.layout import Layout
from hamgan.core.passes import CURRENT_PASS, Pass, Step
from hamgan.core.projection import Projection
from hamgan.core.protocols import FiniteSum, SmoothGame
from hamgan.core.second_derivatives import Workaround, Workarounds
from hamgan.support import legacy
from hamgan.support.errors import InputError, NotTraceable
from hamgan.support.private import nodes_made, recomputing
from hamgan.support.randomness import (
    BorrowedGenerators,
    generator_states,
    python_or_numpy_has_drawn,
    seeded,
    set_generator_states,
)

T = TypeVar("T")
State = dict[str, Tensor]
#: v ↦ Jᵀv
Pullback = Callable[[Tensor], Tensor]
#: From a field and a subset of the components, or None for all, to the batches of a pass.
ChunkSource = Callable[["Field", Indices | None], Iterable[Batch]]


class Field(legacy.FieldAttributes):
    """Evaluates a game at any x. Only this class differentiates a game.

    Every pass of a step starts from the same buffers, and a batch always gets the same noise, so
    that passes at two points differ by the point alone.

    Args:
        game: A `hamgan.Game`.
        data: A `hamgan.GameDataModule`.

    Attributes:
        step: The record of the passes since `begin`. Its `cost` counts component gradients.
    """

    def __init__(self, game: SmoothGame, data: FiniteSum) -> None:
        self.game = game
        self.data = data
        self.layout = Layout(game)
        self.projection = Projection(game, self.layout)
        self.chunking = Chunks()
        self._chunks: ChunkSource = self.chunking
        self._workarounds = Workarounds(game.modules())
        self._generators = BorrowedGenerators(self.layout.device)
        self._autocast: Workaround | None = None
        self._traced = False
        self.begin()

    # What a method's rule calls.

    def xi(self, x: Tensor, batch: Batch, player: int | None = None) -> Tensor:
        """ξ on a batch: each player's gradient of its own loss. With `player`, 0 for the others."""
        self.step.cost += self._components(batch)
        return self._mean(lambda part: self._xi(x, part, player), batch)

    def linearize(
        self, x: Tensor, batch: Batch, one_sided: bool = False
    ) -> tuple[Tensor, Pullback]:
        """ξ on a batch, and the function v ↦ Jᵀv for the same batch, to be called once.

        `one_sided` keeps only the block of J that is the others' ξ by the last player's x.
        """
        if not self._fits_in_memory(batch):  # Keeping each part's graph would save no memory.
            return self.xi(x, batch), lambda v: self._mean(
                lambda part: self._linearize(x, part, one_sided)[1](v), batch
            )
        processes = self.data.processes
        self.step.cost += self._components(batch)
        xi, pullback = self._linearize(x, batch, one_sided)
        return processes.mean(xi), lambda v: processes.mean(pullback(v))

    @contextmanager
    def jacobian(self, x: Tensor, batch: Batch | None = None) -> Iterator[Jacobian]:
        """ξ and J at x, on a batch or else over the whole data set, from one forward pass.

        It gives `xi`, `matvec(v)` for Jv and `rmatvec(v)` for Jᵀv. Each product is one backward
        pass through the kept graph, and counts as much cost as ξ. Data that exceeds `chunk_size`,
        or a batch that exceeds `micro_batch_size`, is passed through again for each product.
        """
        self.work_around(second_order=True)
        processes, size = self.data.processes, self._components(batch)
        x = x if x is self.step.live else x.detach().clone()

        def linearized() -> Iterator[tuple[Linearization, float]]:
            for part in self.chunks() if batch is None else self._micro_batches(batch):
                yield Linearization(self, x, part), (part.counts_for or part.size) / size

        kept = list(linearized()) if self._fits_in_memory(batch) else None

        def mean(term: Callable[[Linearization], Tensor]) -> Tensor:
            if not is_open:
                raise InputError("The Jacobian's graph has been freed. Use it inside its `with`.")
            self.step.cost += size
            total = torch.zeros_like(x)
            for part, share in kept or linearized():
                total += term(part) * share
                del part  # Otherwise two graphs would be in memory at once.
            return processes.sum(total)

        is_open = True
        try:
            yield Jacobian(mean)
        finally:
            is_open, kept = False, None

    def products(self, x: Tensor, batch: Batch, v: Tensor) -> Tensor:
        """Jᵀv and Jv on a batch, stacked. It is a pass of its own, and costs as much as ξ."""
        self.step.cost += self._components(batch)
        return self._mean(lambda part: Linearization(self, x, part).products(v), batch)

    def full_products(self, x: Tensor, v: Tensor) -> Tensor:
        """Jᵀv and Jv over the whole data set, stacked."""
        self.step.cost += self.data.size
        return self._full_mean(lambda c: Linearization(self, x, c).products(v), x.expand(2, -1))

    def full_xi(self, x: Tensor) -> Tensor:
        """ξ over the whole data set."""
        self.step.cost += self.data.size
        return self._full_mean(lambda chunk: self._xi(x, chunk), x)

    def full_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ξ and ∇H = Jᵀξ over the whole data set, with one chunk in memory."""
        small = self.data.size <= self.data.chunk_size and self.data.processes.count == 1
        if small and len(chunks := list(self.chunks())) == 1:
            self.step.cost += 2 * self.data.size
            xi, pullback = self._linearize(x, chunks[0])
        else:
            xi, pullback = self.full_xi(x), lambda v: self.full_pullback(x, v)
        return xi, self.projection.hamiltonian_gradient(x, xi, pullback)

    def full_pullback(self, x: Tensor, v: Tensor) -> Tensor:
        """Jᵀv over the whole data set."""
        self.step.cost += self.data.size
        return self._full_mean(lambda chunk: self._linearize(x, chunk)[1](v), x)

    def by_player(self, x: Tensor) -> tuple[Tensor, ...]:
        """A vector like x, as one flat view for each player."""
        return x.split(self.layout.player_sizes, dim=-1)

    # What monitors call.

    def survey(self, x: Tensor, subset: Indices | None = None) -> tuple[Tensor, Tensor]:
        """ξ and the losses over the data set, or over `subset`. It counts no cost."""
        players = len(self.layout.players)

        def both(chunk: Batch) -> Tensor:
            done = self.evaluate(x, chunk)
            return self.layout.join([*self.gradients(done), *done.losses]).detach()

        total = self._full_mean(both, x.new_zeros(len(x) + players), subset)
        return total[:-players], total[-players:]

    def at(self, x: Tensor, function: Callable[[], T]) -> T:
        """Call `function` while the game's parameters are x. Its buffers are left as they were."""
        with self.layout.using(self.layout.split(x), self.buffer_copies()):
            return function()

    # What the solver and the checks call.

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
        """Give the random generators back, before other code runs and the parameters move."""
        self._generators.give_back()
        self.step.live = None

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
        return other

    def for_checks(self, *contexts: Workaround, buffers: dict[str, Tensor] | None = None) -> Self:
        """A fresh copy without autocast, whose passes run inside these contexts."""
        other = self.fresh(self.layout.buffers() if buffers is None else buffers)
        other._workarounds, other._autocast = self._workarounds.within(*contexts), None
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

    def evaluate(self, x: Tensor, batch: Batch, record: bool = False) -> Pass:
        """The losses at x, with their graph. With `record`, it may be the step's first pass."""
        layout, step = self.layout, self.step
        is_first = record and not step.losses
        leaves = layout.parameters if x is step.live else layout.leaves(x)
        trainable = [leaf.requires_grad for leaf in leaves]
        is_own = is_first and step.training
        done = Pass(step, batch, is_own, self._traced, leaves, self.buffer_copies())
        nodes = nodes_made()
        with ExitStack() as stack:
            if not step.training:
                stack.callback(self._generators.give_back)
            self._generators.seed(batch.seed)
            stack.callback(CURRENT_PASS.reset, CURRENT_PASS.set(done))
            stack.enter_context(layout.using(leaves, done.buffers))
            stack.enter_context(recomputing(partial(self._replaying, leaves)))
            if self._workarounds.contexts:
                stack.enter_context(self.working_around())
            if self._autocast:
                stack.enter_context(self._autocast())
            done.losses = _scalars(self.game.losses(batch.copied_data()))
            if self._traced and python_or_numpy_has_drawn(batch.seed):
                raise NotTraceable("it draws random numbers from `random` or NumPy")
        for leaf, was in zip(leaves, trainable, strict=True):
            if leaf.requires_grad != was:  # The losses froze one player for the other's loss.
                leaf.requires_grad_(was)
        if self._workarounds.found_more(done.losses, nodes_made() - nodes):
            return self.evaluate(x, batch, record)
        if is_first:
            step.losses = [loss.detach() for loss in done.losses]
            step.new_buffers, step.loss_state = done.buffers, done.loss_state
        return done

    def gradients(self, done: Pass, create_graph: bool = False) -> list[Tensor]:
        """ξ as one tensor for each parameter."""
        return self._gradients(done, range(len(done.losses) * create_graph))

    def as_in(self, done: Pass) -> AbstractContextManager[None]:
        """For a backward pass: a custom backward may read parameters, or run the networks again."""
        return self.layout.using(done.leaves, self.buffer_copies())

    def buffer_copies(self) -> dict[str, Tensor]:
        return {name: buffer.clone() for name, buffer in self.step.buffers.items()}

    def _gradients(self, done: Pass, with_graph: range) -> list[Tensor]:
        with self.as_in(done):
            found = player_gradients(done.losses, self.layout.by_player(done.leaves), with_graph)
        return self._filled(found, done)

    def _xi(self, x: Tensor, batch: Batch, player: int | None = None) -> Tensor:
        done = self.evaluate(x, batch, record=True)
        if player is None:
            return self.layout.join(self.gradients(done))
        found: Gradients = [None] * len(done.leaves)
        span = self.layout.spans[player]
        with self.as_in(done):
            found[span] = gradient([done.losses[player]], done.leaves[span], None)
        return self.layout.join(self._filled(found, done))

    def _linearize(
        self, x: Tensor, batch: Batch, one_sided: bool = False
    ) -> tuple[Tensor, Pullback]:
        layout, done = self.layout, self.evaluate(x, batch, record=True)
        xi = self._gradients(done, range(len(done.losses) - one_sided))

        def pullback(v: Tensor) -> Tensor:
            with self.as_in(done):
                found = pull_back([*xi], layout.by_player(done.leaves), layout.split(v), one_sided)
            return layout.join(self._filled(found, done))

        with torch.no_grad():
            return layout.join(xi), pullback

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

    def _filled(self, found: Gradients, done: Pass) -> list[Tensor]:
        self.step.reached.update(k for k, part in enumerate(found) if part is not None)
        return filled(found, done.leaves)

    def _components(self, batch: Batch | None) -> int:
        """The size of a batch over all processes, or else of the data set."""
        return self.data.size if batch is None else batch.size * self.data.processes.count

    def _fits_in_memory(self, batch: Batch | None) -> bool:
        if batch is None:
            return self.data.size <= self.data.chunk_size * self.data.processes.count
        return batch.size <= (self.data.micro_batch_size or batch.size)

    def _micro_batches(self, batch: Batch) -> list[Batch]:
        return batch.split(self.data.micro_batch_size or batch.size)

    def _mean(self, term: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        return self.data.processes.mean(_weighted_sum(term, self._micro_batches(batch), batch.size))

    def _full_mean(
        self, term: Callable[[Batch], Tensor], like: Tensor, subset: Indices | None = None
    ) -> Tensor:
        size = self.data.size if subset is None else len(subset)
        total = torch.zeros_like(like) + _weighted_sum(term, self.chunks(subset), size)
        return self.data.processes.sum(total)


def _scalars(losses: Any) -> Any:
    """A loss of the shape (1,) counts as a scalar. The first pass reports any other fault."""
    if not isinstance(losses, tuple | list):
        return losses
    return [
        x.reshape(()) if isinstance(x, Tensor) and x.ndim and x.numel() == 1 else x for x in losses
    ]


def _weighted_sum(term: Callable[[Batch], Tensor], parts: Iterable[Batch], size: int) -> Any:
    """The parts' share of a mean over `size` components. It is 0 for a process with no part."""
    total: Any = 0
    for part in parts:
        if (share := part.counts_for or part.size) == size:
            return term(part)
        total = total + term(part) * (share / size)
    return total
