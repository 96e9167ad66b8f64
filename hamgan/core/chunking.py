"""Chooses the batches of a full pass: as large as memory allows, and as the game can take."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hamgan.core.draw import Batch, Indices
from hamgan.core.protocols import FiniteSum
from hamgan.core.second_derivatives import operations
from hamgan.support.errors import is_out_of_memory
from hamgan.support.processes import Processes
from hamgan.support.randomness import stream

if TYPE_CHECKING:
    from hamgan.core.evaluator import Evaluator

#: Code that takes training's batches may refuse another size with any error.
BATCH_SIZE_ERRORS = (Exception,)


class Chunks:
    """The data's own chunks, where the losses are a mean of terms for single components.

    With batch statistics they are not, and the order and the sizes matter. The components are
    then shuffled into even chunks: of a multiple of the batch size, or of that, if it must be.

    Args:
        most: A limit besides the data's `chunk_size`. With it, the chunks are always even.
    """

    def __init__(self, most: int | None = None) -> None:
        self._most = most
        self._plans: dict[int, list[Indices] | None] = {}

    def __call__(self, field: "Evaluator", subset: Indices | None) -> Iterable[Batch]:
        data, layout = field.data, field.layout
        n = data.size if subset is None else len(subset)
        if (plan := self.plan(field, n)) is None:
            return (chunk.to(layout.device, layout.dtype) for chunk in data.chunks(subset))
        weight = n / sum(map(len, plan))  # below 1 where the last chunk has been filled up
        own = (
            plan[k] if subset is None else subset[plan[k]] for k in data.processes.share(len(plan))
        )
        return (batch_of(field, each)._replace(counts_for=weight * len(each)) for each in own)

    def plan(self, field: "Evaluator", n: int) -> list[Indices] | None:
        """The indices of each chunk's components, or None for the data's own chunks."""
        if n not in self._plans:
            self._plans[n] = _choose(field, n, self._most)
        return self._plans[n]


def pass_size(data: FiniteSum) -> int:
    """The number of components that a step passes through the game at once."""
    return min(data.batch_size, data.micro_batch_size or data.batch_size)


def batch_of(field: "Evaluator", indices: Indices, seed: int | None = None) -> Batch:
    seed = (field.data.seed * 1_000_003 + int(indices[0])) % 2**32 if seed is None else seed
    with field.data.loading(seed):
        batch = Batch(field.data.take(indices), len(indices), seed)
    return batch.to(field.layout.device, field.layout.dtype)


def losses_on(field: "Evaluator", indices: Indices) -> Tensor | None:
    """The losses at the game's parameters, or None if it cannot take a batch of this size."""
    batch = batch_of(field, indices, seed=0)
    try:
        return torch.stack([*field.evaluate(field.layout.read(), batch).losses])
    except BATCH_SIZE_ERRORS as error:
        if is_out_of_memory(error):
            raise
        return None


def _choose(field: "Evaluator", n: int, most: int | None) -> list[Indices] | None:
    data = field.data
    batch, count = pass_size(data), data.processes.count
    chunk = min(data.chunk_size, most or data.chunk_size)

    def takes(sizes: Iterable[int]) -> bool:
        others = set(sizes) - {0, batch}
        return all(losses_on(field, np.arange(size) % data.size) is not None for size in others)

    shares = {len(Processes(rank, count).share(n)) for rank in range(count)}
    is_one_chunk = n <= chunk and count == 1
    sizes = (size for share in shares for size in (min(share, chunk), share % chunk))
    if most is None and (is_one_chunk or not _is_coupled(field, batch)) and takes(sizes):
        return None
    for plan in _even_plans(stream(data.seed, "chunks").permutation(n), chunk, batch):
        if takes(map(len, plan)):
            break
    return plan


def _even_plans(order: Indices, most: int, batch: int) -> Iterator[list[Indices]]:
    yield np.array_split(order, math.ceil(len(order) / most))
    batches = math.ceil(len(order) / batch)
    for count in math.ceil(batches / max(1, most // batch)), batches:
        yield list(np.resize(order, (count, batch * math.ceil(batches / count))))


def _is_coupled(field: "Evaluator", batch: int) -> bool:
    """Without coupling, L(a, b) + L(c, d) = L(a, d) + L(c, b) for any halves of batches."""
    size, n = max(batch, 2), field.data.size
    a, b, c, d = ((k * n // 4 + np.arange((size + k % 2) // 2)) % n for k in range(4))
    found = [losses_on(field, np.concatenate(pair)) for pair in ((a, b), (c, d), (a, d), (c, b))]
    losses = [each for each in found if each is not None]
    if len(losses) < len(found) or any("BatchNorm" in name for name in operations(losses[:1])):
        return True
    gap = (losses[0] + losses[1] - losses[2] - losses[3]).abs()
    return bool((gap > 30 * torch.finfo(gap.dtype).eps * (1 + losses[0].abs())).any())
