"""The vector field ξ of a game, and products with its Jacobian J, by double backprop."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from hamgan.core.draw import Batch, Indices
from hamgan.core.evaluator import Evaluator
from hamgan.core.gradients import Gradients, filled, gradient, player_gradients, pull_back
from hamgan.core.jacobian import Jacobian, Linearization
from hamgan.core.passes import Pass
from hamgan.support.errors import InputError

T = TypeVar("T")
State = dict[str, Tensor]
#: v ↦ Jᵀv
Pullback = Callable[[Tensor], Tensor]


class Field(Evaluator):
    """Evaluates a game at any x. Only this class differentiates a game.

    Every pass of a step starts from the same buffers, and a batch always gets the same noise, so
    that passes at two points differ by the point alone.

    Args:
        game: A `hamgan.Game`.
        data: A `hamgan.GameDataModule`.

    Attributes:
        step: The record of the passes since `begin`. Its `cost` counts component gradients.
    """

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

    def pair_products(
        self, x: Tensor, i: Batch, j: Batch, one_sided: bool = False
    ) -> tuple[Tensor, Tensor]:
        """ξ_i + ξ_j and J_iᵀξ_j + J_jᵀξ_i, as two calls of `linearize` would give them."""
        if self.data.processes.count > 1 or not self._fits_in_memory(i):
            on_i, pullback_i = self.linearize(x, i, one_sided)
            on_j, pullback_j = self.linearize(x, j, one_sided)
            return on_i + on_j, pullback_i(on_j) + pullback_j(on_i)
        # With leaves of its own for each pass, one call of autograd serves both.
        self.step.cost += i.size + j.size
        first, second = self.evaluate(x, i, record=True), self.evaluate(x.detach(), j)
        leaves = [leaf for pair in zip(first.leaves, second.leaves, strict=True) for leaf in pair]
        players = [leaves[2 * span.start : 2 * span.stop] for span in self.layout.spans]
        with self.as_in(first):
            with_graph = range(len(players) - one_sided)
            xi = player_gradients([first.losses, second.losses], players, with_graph)
            xi_i, xi_j = (self._filled(xi[k::2], first.leaves) for k in (0, 1))
            swapped = [part.contiguous() for pair in zip(xi_j, xi_i, strict=True) for part in pair]
            pulled = pull_back(xi, players, swapped, one_sided)
        with torch.no_grad():
            by_i, by_j = (self._filled(pulled[k::2], first.leaves) for k in (0, 1))
            join = self.layout.join
            return join(xi_i) + join(xi_j), join(by_i) + join(by_j)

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

    def turn_gradients(self, batch: Batch, player: int) -> Gradients:
        """`xi` for one player at the game's parameters, as a gradient for each of those."""
        if self.data.processes.count > 1 or not self._fits_in_memory(batch):
            self.step.live = self.layout.read()
            return [*self.layout.split(self.xi(self.step.live, batch, player))]
        self.step.cost += batch.size
        return self._turn(None, batch, player)

    def gradients(self, done: Pass, create_graph: bool = False) -> list[Tensor]:
        """ξ as one tensor for each parameter."""
        return self._gradients(done, range(len(done.losses) * create_graph))

    def _gradients(self, done: Pass, with_graph: range) -> list[Tensor]:
        with self.as_in(done):
            found = player_gradients([done.losses], self.layout.by_player(done.leaves), with_graph)
        return self._filled(found, done.leaves)

    def _xi(self, x: Tensor, batch: Batch, player: int | None = None) -> Tensor:
        if player is None:
            return self.layout.join(self.gradients(self.evaluate(x, batch, record=True)))
        return self.layout.join(self._filled(self._turn(x, batch, player), self.layout.split(x)))

    def _turn(self, x: Tensor | None, batch: Batch, player: int) -> Gradients:
        layout, span = self.layout, self.layout.spans[player]
        has_shortcut = self._has_shortcut()
        others = layout.parameters[: span.start] + layout.parameters[span.stop :]
        frozen = [each for each in others if each.requires_grad] if has_shortcut else []
        found: Gradients = [None] * len(layout.parameters)
        try:
            for parameter in frozen:  # Autograd then keeps no graph for the other players.
                parameter.requires_grad_(False)
            done = self.evaluate(x, batch, record=True, player=player if has_shortcut else None)
            with self.as_in(done):
                found[span] = gradient([done.losses[player]], done.leaves[span], None, last=True)
        finally:
            for parameter in frozen:
                parameter.requires_grad_(True)
        return found

    def _linearize(
        self, x: Tensor, batch: Batch, one_sided: bool = False
    ) -> tuple[Tensor, Pullback]:
        layout, done = self.layout, self.evaluate(x, batch, record=True)
        xi = self._gradients(done, range(len(done.losses) - one_sided))

        def pullback(v: Tensor) -> Tensor:
            with self.as_in(done):
                found = pull_back([*xi], layout.by_player(done.leaves), layout.split(v), one_sided)
            return layout.join(self._filled(found, done.leaves))

        with torch.no_grad():
            return layout.join(xi), pullback

    def _filled(self, found: Gradients, like: Sequence[Tensor]) -> list[Tensor]:
        if len(self.step.reached) < len(found):
            self.step.reached.update(k for k, part in enumerate(found) if part is not None)
        return filled(found, like)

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


def _weighted_sum(term: Callable[[Batch], Tensor], parts: Iterable[Batch], size: int) -> Any:
    """The parts' share of a mean over `size` components. It is 0 for a process with no part."""
    total: Any = 0
    for part in parts:
        if (share := part.counts_for or part.size) == size:
            return term(part)
        total = total + term(part) * (share / size)
    return total
