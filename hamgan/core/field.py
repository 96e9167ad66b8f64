"""The vector field ξ of a game, and products with its Jacobian J, by double backprop."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from hamgan.core.draw import Batch
from hamgan.core.layout import Layout
from hamgan.core.second_derivatives import Mend
from hamgan.data.module import GameDataModule
from hamgan.data.sampling import Indices
from hamgan.support.randomness import seed_torch

if TYPE_CHECKING:
    from hamgan.games.base import Game

T = TypeVar("T")
#: v ↦ Jᵀv
Pullback = Callable[[Tensor], Tensor]


class Pass(NamedTuple):
    """One evaluation of the losses, on one process."""

    losses: Sequence[Tensor]
    leaves: Sequence[Tensor]
    buffers: dict[str, Tensor]


class Field:
    """Evaluates a game at any x. Only this class differentiates a game.

    Every pass of a step starts from the same buffers, and a batch always gets the same noise, so
    that passes at two points differ by the point alone.

    Attributes:
        cost: Component gradients evaluated since `begin`.
        losses: The losses of the first batch evaluated since `begin`.
        advanced: The buffers as that pass left them.
    """

    def __init__(self, game: "Game", data: GameDataModule) -> None:
        self.game = game
        self.data = data
        self.layout = Layout(game, game.players())
        self.mends: list[Mend] = []
        self.begin()

    def begin(self, live: Tensor | None = None, buffers: dict[str, Tensor] | None = None) -> None:
        """Start a step. `live` is an x that equals the game's parameters: a cheaper case."""
        self.live = live
        self.buffers = self.layout.buffers() if buffers is None else buffers
        self.cost = 0
        self.losses: Sequence[Tensor] = ()
        self.advanced: dict[str, Tensor] = {}

    def fresh(self, buffers: dict[str, Tensor]) -> "Field":
        """A copy at the start of a step, whose passes leave this one's records alone."""
        other = copy.copy(self)
        other.begin(buffers=buffers)
        return other

    def xi(self, x: Tensor, batch: Batch, player: int | None = None) -> Tensor:
        """ξ on a batch: each player's gradient of its own loss. With `player`, 0 for the others."""
        self.cost += batch.size * self.data.processes.count
        parts = self._micro_batches(batch)
        return self._mean(lambda part: self._xi(x, part, True, player), parts, batch.size)

    def linearize(self, x: Tensor, batch: Batch) -> tuple[Tensor, Pullback]:
        """ξ on a batch, and the function v ↦ Jᵀv for the same batch, to be called once."""
        parts = self._micro_batches(batch)
        if len(parts) > 1:  # keeping every part's graph would save no memory, so pass twice
            return self.xi(x, batch), lambda v: self._mean(
                lambda part: self._linearize(x, part)[1](v), parts, batch.size
            )
        processes = self.data.processes
        self.cost += batch.size * processes.count
        xi, pullback = self._linearize(x, batch, record=True)
        return processes.mean(xi), lambda v: processes.mean(pullback(v))

    def products(self, x: Tensor, batch: Batch, v: Tensor) -> Tensor:
        """Jᵀv and Jv on a batch, stacked. It is a pass of its own, and costs as much as ξ."""
        self.cost += batch.size * self.data.processes.count
        parts = self._micro_batches(batch)
        return self._mean(lambda part: self._products(x, part, v), parts, batch.size)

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
        if self.data.size <= self.data.chunk_size and self.data.processes.count == 1:
            self.cost += 2 * self.data.size
            (everything,) = self.chunks()
            xi, pullback = self._linearize(x, everything)
            return xi, pullback(xi)
        xi = self.full_xi(x)
        return xi, self.full_pullback(x, xi)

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

        size = self.data.size if subset is None else len(subset)
        total = x.new_zeros(len(x) + players) + _weighted_sum(both, self.chunks(subset), size)
        total = self.data.processes.sum(total)
        return total[:-players], total[-players:]

    def at(self, x: Tensor, function: Callable[[], T]) -> T:
        """Call `function` while the game's parameters are x. Its buffers are left as they were."""
        buffers = {name: buffer.clone() for name, buffer in self.buffers.items()}
        return self.layout.call(function, self.layout.split(x), buffers)

    def chunks(self, subset: Indices | None = None) -> Iterable[Batch]:
        layout = self.layout
        return (chunk.to(layout.device, layout.dtype) for chunk in self.data.chunks(subset))

    def evaluate(self, x: Tensor, batch: Batch, record: bool = False) -> Pass:
        """The losses at x, with their graph."""
        layout = self.layout
        seed_torch(batch.seed, layout.device)
        with ExitStack() as stack:
            for mend in self.mends:
                stack.enter_context(mend())
            if x is self.live and not self.buffers:
                done = Pass(self.game.losses(batch.data), layout.parameters, {})
            else:
                leaves = [part.requires_grad_() for part in layout.split(x.detach())]
                buffers = {name: buffer.clone() for name, buffer in self.buffers.items()}
                losses = layout.call(lambda: self.game.losses(batch.data), leaves, buffers)
                done = Pass(losses, leaves, buffers)
        if record and not self.losses:
            self.losses = [loss.detach() for loss in done.losses]
            self.advanced = done.buffers
        return done

    def gradients(self, done: Pass, create_graph: bool = False) -> list[Tensor]:
        """ξ as one tensor for each parameter."""
        spans = self.layout.spans
        if _is_zero_sum(done.losses):  # one backward pass serves both players
            both = _gradient([done.losses[0]], done.leaves, None, create_graph)
            return both[spans[0]] + [-gradient for gradient in both[spans[1]]]
        return [
            gradient
            for loss, span in zip(done.losses, spans, strict=True)
            for gradient in _gradient([loss], done.leaves[span], None, create_graph)
        ]

    def _xi(
        self, x: Tensor, batch: Batch, record: bool = False, player: int | None = None
    ) -> Tensor:
        done = self.evaluate(x, batch, record)
        if player is None:
            return self.layout.join(self.gradients(done))
        own = _gradient([done.losses[player]], done.leaves[self.layout.spans[player]], None)
        sizes = self.layout.player_sizes
        return pad(self.layout.join(own), (sum(sizes[:player]), sum(sizes[player + 1 :])))

    def _linearize(self, x: Tensor, batch: Batch, record: bool = False) -> tuple[Tensor, Pullback]:
        layout = self.layout
        done = self.evaluate(x, batch, record)
        gradients = self.gradients(done, create_graph=True)

        def pullback(v: Tensor) -> Tensor:
            return layout.join(_gradient(gradients, done.leaves, layout.split(v), last=True))

        with torch.no_grad():
            return layout.join(gradients), pullback

    def _products(self, x: Tensor, batch: Batch, v: Tensor) -> Tensor:
        # Jᵀu is linear in u, so its own pullback, with respect to u, is J.
        layout, done = self.layout, self.evaluate(x, batch)
        u = [part.requires_grad_() for part in layout.split(v.detach())]
        pulled = _gradient(self.gradients(done, create_graph=True), done.leaves, u, True)
        pushed = _gradient(pulled, u, layout.split(v), last=True)
        return torch.stack([layout.join(pulled), layout.join(pushed)]).detach()

    def _micro_batches(self, batch: Batch) -> list[Batch]:
        return batch.split(self.data.micro_batch_size or batch.size)

    def _mean(self, term: Callable[[Batch], Tensor], parts: list[Batch], size: int) -> Tensor:
        return self.data.processes.mean(_weighted_sum(term, parts, size))

    def _full_mean(self, term: Callable[[Batch], Tensor], like: Tensor) -> Tensor:
        total = torch.zeros_like(like) + _weighted_sum(term, self.chunks(), self.data.size)
        return self.data.processes.sum(total)


def _weighted_sum(term: Callable[[Batch], Tensor], parts: Iterable[Batch], size: int) -> Any:
    """The parts' share of a mean over `size` components; 0 for a process that has no part."""
    total: Any = 0
    for part in parts:
        if part.size == size:
            return term(part)
        total = total + term(part) * (part.size / size)
    return total


def _gradient(
    outputs: Sequence[Tensor],
    leaves: Sequence[Tensor],
    weights: Sequence[Tensor] | None,
    create_graph: bool = False,
    last: bool = False,
) -> list[Tensor]:
    """autograd.grad, where a constant output or an unused leaf gives zeros."""
    varying = [k for k, output in enumerate(outputs) if output.requires_grad]
    gradients: Sequence[Tensor | None] = [None] * len(leaves)
    if varying:
        gradients = torch.autograd.grad(
            [outputs[k] for k in varying],
            leaves,
            None if weights is None else [weights[k] for k in varying],
            retain_graph=not last,
            create_graph=create_graph,
            allow_unused=True,
        )
    return [
        torch.zeros_like(leaf) if gradient is None else gradient
        for gradient, leaf in zip(gradients, leaves, strict=True)
    ]


def _is_zero_sum(losses: Sequence[Tensor]) -> bool:
    """Whether the losses were written as `g, -g`. Read from the graph, so it cannot be wrong."""
    node = losses[-1].grad_fn
    return (
        len(losses) == 2
        and node is not None
        and node.name() == "NegBackward0"
        and losses[0].grad_fn is not None
        and node.next_functions[0] == (losses[0].grad_fn, losses[0].output_nr)
    )
