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
from hamgan.core.layout import Layout
from hamgan.core.passes import CURRENT_PASS, Pass, Timing
from hamgan.core.projection import Projection
from hamgan.core.second_derivatives import Workaround, workarounds_for
from hamgan.support.errors import NotTraceable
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


class Field:
    """Evaluates a game at any x. Only this class differentiates a game.

    Every pass of a step starts from the same buffers, and a batch always gets the same noise, so
    that passes at two points differ by the point alone.

    Args:
        game: A `hamgan.Game`.
        data: A `hamgan.GameDataModule`.

    Attributes:
        cost: Component gradients evaluated since `begin`.
        losses: The losses of the first pass since `begin`.
        advanced: The buffers as that pass left them.
        loss_state: The game's `loss_state` likewise, if that pass read it.
        reached: The places of the parameters that have had a gradient since `begin`.
    """

    def __init__(self, game: Any, data: Any) -> None:
        self.game = game
        self.data = data
        self.layout = Layout(game, game.players())
        self.projection = Projection(game, self.layout)
        self.workarounds: list[Workaround] = []
        self.generators = BorrowedGenerators(self.layout.device)
        self.traced = False
        self.autocast: Workaround | None = None
        self._second_order: bool | None = None  # once workarounds are looked for
        self._graph_sizes: set[int] = set()
        self.chunking = Chunks()
        self._chunks: Callable[[Field, Indices | None], Iterable[Batch]] = self.chunking
        self.begin()

    def begin(
        self,
        live: Tensor | None = None,
        buffers: dict[str, Tensor] | None = None,
        training: bool = False,
    ) -> None:
        """Start a step. `live` is an x that equals the game's parameters: a cheaper case.

        In `training`, the next pass is the step's own, and the caller gives `generators` back.
        """
        self.live = live
        self.buffers = self.layout.buffers() if buffers is None else buffers
        self.training = training
        self.timing = Timing()
        self.cost = 0
        self.losses: Sequence[Tensor] = ()
        self.advanced: dict[str, Tensor] = {}
        self.loss_state: dict[str, Any] | None = None
        self.reached: set[int] = set()

    def fresh(self, buffers: dict[str, Tensor], chunks: Any = None, traced: bool = False) -> Self:
        """A copy at the start of a step, whose passes leave this one's records alone.

        `chunks(field, subset)` gives the batches of its full passes, in place of the data's.
        """
        other = copy.copy(self)
        other.begin(buffers=buffers)
        other._graph_sizes = set(self._graph_sizes)
        other._chunks, other.traced = chunks or self._chunks, traced
        return other

    def xi(self, x: Tensor, batch: Batch, player: int | None = None) -> Tensor:
        """ξ on a batch: each player's gradient of its own loss. With `player`, 0 for the others."""
        self.cost += batch.size * self.data.processes.count
        return self._mean(lambda part: self._xi(x, part, player), batch)

    def linearize(
        self, x: Tensor, batch: Batch, one_sided: bool = False
    ) -> tuple[Tensor, Pullback]:
        """ξ on a batch, and the function v ↦ Jᵀv for the same batch, to be called once.

        `one_sided` keeps only the block of J that is the others' ξ by the last player's x.
        """
        if batch.size > (self.data.micro_batch_size or batch.size):
            # Keeping every part's graph would save no memory, so pass twice.
            return self.xi(x, batch), lambda v: self._mean(
                lambda part: self._linearize(x, part, one_sided)[1](v), batch
            )
        processes = self.data.processes
        self.cost += batch.size * processes.count
        xi, pullback = self._linearize(x, batch, one_sided)
        return processes.mean(xi), lambda v: processes.mean(pullback(v))

    def products(self, x: Tensor, batch: Batch, v: Tensor) -> Tensor:
        """Jᵀv and Jv on a batch, stacked. It is a pass of its own, and costs as much as ξ."""
        self.cost += batch.size * self.data.processes.count
        return self._mean(lambda part: self._products(x, part, v), batch)

    def full_products(self, x: Tensor, v: Tensor) -> Tensor:
        """Jᵀv and Jv over the whole data set, stacked."""
        self.cost += self.data.size
        return self._full_mean(lambda chunk: self._products(x, chunk, v), x.expand(2, -1))

    def full_xi(self, x: Tensor) -> Tensor:
        """ξ over the whole data set."""
        self.cost += self.data.size
        return self._full_mean(lambda chunk: self._xi(x, chunk), x)

    def full_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ξ and ∇H = Jᵀξ over the whole data set, with one chunk in memory."""
        small = self.data.size <= self.data.chunk_size and self.data.processes.count == 1
        if small and len(chunks := list(self.chunks())) == 1:
            self.cost += 2 * self.data.size
            xi, pullback = self._linearize(x, chunks[0])
        else:
            xi, pullback = self.full_xi(x), lambda v: self.full_pullback(x, v)
        return xi, self.projection.hamiltonian_gradient(x, xi, pullback)

    def full_pullback(self, x: Tensor, v: Tensor) -> Tensor:
        """Jᵀv over the whole data set."""
        self.cost += self.data.size
        return self._full_mean(lambda chunk: self._linearize(x, chunk)[1](v), x)

    def survey(self, x: Tensor, subset: Indices | None = None) -> tuple[Tensor, Tensor]:
        """ξ and the losses over the data set, or over `subset`, for monitors: it counts no cost."""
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

    def chunks(self, subset: Indices | None = None) -> Iterable[Batch]:
        """This process's batches for a full pass, or for a pass over `subset`."""
        return self._chunks(self, subset)

    def evaluate(self, x: Tensor, batch: Batch, record: bool = False) -> Pass:
        """The losses at x, with their graph."""
        layout, first = self.layout, record and not self.losses
        leaves = layout.parameters if x is self.live else layout.leaves(x)
        trainable = [leaf.requires_grad for leaf in leaves]
        done = Pass(batch, first and self.training, self.traced, leaves, self.buffer_copies())
        done.timing = self.timing
        nodes = nodes_made()
        with ExitStack() as stack:
            if not self.training:
                stack.callback(self.generators.give_back)
            self.generators.seed(batch.seed)
            stack.callback(CURRENT_PASS.reset, CURRENT_PASS.set(done))
            stack.enter_context(layout.using(leaves, done.buffers))
            stack.enter_context(recomputing(partial(self._replaying, leaves)))
            if self.workarounds:
                stack.enter_context(self.working_around())
            if self.autocast:
                stack.enter_context(self.autocast())
            done.losses = _scalars(self.game.losses(batch.copied_data()))
            if self.traced and python_or_numpy_has_drawn(batch.seed):
                raise NotTraceable("it draws random numbers from `random` or NumPy")
        for leaf, was in zip(leaves, trainable, strict=True):
            if leaf.requires_grad != was:  # the losses froze one player for the other's loss
                leaf.requires_grad_(was)
        if self._needs_more_workarounds(done, nodes_made() - nodes):
            return self.evaluate(x, batch, record)
        if first:
            self.losses = [loss.detach() for loss in done.losses]
            self.advanced, self.loss_state = done.buffers, done.state
        return done

    def gradients(self, done: Pass, create_graph: bool = False) -> list[Tensor]:
        """ξ as one tensor for each parameter."""
        return self._gradients(done, range(len(done.losses) * create_graph))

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

    def _products(self, x: Tensor, batch: Batch, v: Tensor) -> Tensor:
        # Jᵀu is linear in u, so its own pullback, with respect to u, is J.
        layout, done = self.layout, self.evaluate(x, batch, record=True)
        u = [part.requires_grad_() for part in layout.split(v.detach())]
        xi = self.gradients(done, create_graph=True)
        with self.as_in(done):
            pulled = gradient(xi, done.leaves, u, create_graph=True)
            pushed = gradient(pulled, u, layout.split(v), last=True)
        return torch.stack([layout.join(filled(each, u)) for each in (pulled, pushed)]).detach()

    def as_in(self, done: Pass) -> AbstractContextManager[None]:
        """A custom backward may read parameters, or run the networks again."""
        return self.layout.using(done.leaves, self.buffer_copies())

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

    def work_around(self, second_order: bool) -> None:
        """From now on, avoid the operations whose derivatives would be missing or wrong."""
        self._second_order, self._graph_sizes = second_order, set()

    def _needs_more_workarounds(self, done: Pass, size: int) -> bool:
        """Each new graph is looked at, as a penalty may start late, or come only now and then."""
        if self._second_order is None or size in self._graph_sizes:
            return False
        needed = workarounds_for(done.losses, self._second_order)
        if new := [each for each in needed if each not in self.workarounds]:
            self.workarounds += new
        else:
            self._graph_sizes.add(size)
        return bool(new)

    @contextmanager
    def working_around(self) -> Iterator[None]:
        with ExitStack() as stack:
            for workaround in self.workarounds:
                stack.enter_context(workaround())
            yield

    def buffer_copies(self) -> dict[str, Tensor]:
        return {name: buffer.clone() for name, buffer in self.buffers.items()}

    def _filled(self, found: Gradients, done: Pass) -> list[Tensor]:
        self.reached.update(k for k, part in enumerate(found) if part is not None)
        return filled(found, done.leaves)

    def _mean(self, term: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        parts = batch.split(self.data.micro_batch_size or batch.size)
        return self.data.processes.mean(_weighted_sum(term, parts, batch.size))

    def _full_mean(
        self, term: Callable[[Batch], Tensor], like: Tensor, subset: Indices | None = None
    ) -> Tensor:
        size = self.data.size if subset is None else len(subset)
        total = torch.zeros_like(like) + _weighted_sum(term, self.chunks(subset), size)
        return self.data.processes.sum(total)


def _scalars(losses: Any) -> Any:
    """A loss of the shape (1,) is one too. What else is wrong, the first pass says."""
    if not isinstance(losses, tuple | list):
        return losses
    return [
        x.reshape(()) if isinstance(x, Tensor) and x.ndim and x.numel() == 1 else x for x in losses
    ]


def _weighted_sum(term: Callable[[Batch], Tensor], parts: Iterable[Batch], size: int) -> Any:
    """The parts' share of a mean over `size` components; 0 for a process that has no part."""
    total: Any = 0
    for part in parts:
        if (share := part.counts_for or part.size) == size:
            return term(part)
        total = total + term(part) * (share / size)
    return total
