"""What one step is given: independent batches, and coin flips."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hamgan.support.devices import can_hold, in_float64
from hamgan.support.errors import NotTraceable

Indices = NDArray[np.int64]


class Share(NamedTuple):
    """One process's part in whole batches, and the seed that a single process would have."""

    seed: int
    rank: int
    count: int  # type: ignore[assignment]
    batch_size: int


class Batch(NamedTuple):
    """Collated components, their number, and the seed of any noise in a pass over them."""

    data: Any
    size: int
    seed: int
    share: Share | None = None
    #: Its weight in a full pass, in components, where that is not its size.
    counts_for: float | None = None

    def rows(self, start: int, stop: int) -> "Batch":
        if (start, stop) == (0, self.size):
            return self
        data, share = map_columns(lambda column: column[start:stop], self.data), None
        if (whole := self.share) and not (start % whole.batch_size or stop % whole.batch_size):
            share = Share(_seed_at(whole.seed, start * whole.count), *whole[1:])
        return Batch(data, stop - start, _seed_at(self.seed, start), share)

    def copied_data(self) -> Any:
        """A copy of the data for a pass, which may change its input in place. None for no data."""
        if type(self.data) is list and not self.data:
            return None
        return map_columns(lambda c: c.clone() if isinstance(c, Tensor) else c, self.data)

    def split(self, size: int) -> list["Batch"]:
        return [self.rows(k, min(k + size, self.size)) for k in range(0, self.size, size)]

    def to(self, device: torch.device, dtype: torch.dtype | None) -> "Batch":
        return Batch(map_columns(lambda c: moved(c, device, dtype), self.data), *self[1:])


class Draw:
    """The randomness of one step: a function of the seed and the step alone.

    `i` and `j` are independent batches, and `union` is the two as one. With τ-minibatches or
    importance sampling a draw holds several pairs or a weighted one, and is read through `mean`.

    Args:
        joined: All of the step's batches, one after another.
        batch_size: The number of components in each batch.
        pairs: τ, the number of pairs of batches.
        weights: The pairs' weights, under importance sampling.
        step: The step's number, counted from 0.
        coins: Numbers that are uniform on [0, 1), for events.
    """

    __slots__ = ("_batches", "batch_size", "coins", "joined", "pairs", "step", "weights")

    def __init__(
        self,
        joined: Batch,
        batch_size: int,
        pairs: int = 1,
        weights: Tensor | None = None,
        step: int = 0,
        coins: Sequence[float] = (),
    ) -> None:
        self.joined = joined  # every batch of every pair, end to end
        self.batch_size = batch_size
        self.pairs = pairs
        self.weights = weights
        self.step = step
        self.coins = coins
        self._batches: dict[tuple[int, int], Batch] = {}  # A rule may ask for one many times.

    def batch(self, first: int, count: int = 1) -> Batch:
        """`count` neighbouring batches as one."""
        stop = (first + count) * self.batch_size
        if stop > self.joined.size:
            raise IndexError(
                f"The draw has no batch {first + count}: raise the method's `batches`."
            )
        if (batch := self._batches.get((first, count))) is None:
            batch = self._batches[first, count] = self.joined.rows(first * self.batch_size, stop)
        return batch

    @property
    def i(self) -> Batch:
        return self.batch(0)

    @property
    def j(self) -> Batch:
        return self.batch(1)

    @property
    def union(self) -> Batch:
        return self.batch(0, 2)

    def mean(self, estimate: Callable[["Draw"], Tensor]) -> Tensor:
        """The weighted mean of `estimate` over the pairs: unbiased for its mean over all n²."""
        if self.pairs == 1 and self.weights is None:
            return estimate(self)
        pairs = self.joined.split(self.joined.size // self.pairs)
        terms = torch.stack([estimate(Draw(pair, self.batch_size)) for pair in pairs])
        return terms.mean(0) if self.weights is None else (self.weights[:, None] * terms).mean(0)

    def traced(self, joined: Batch, weights: Tensor | None) -> "Draw":
        """The draw for a trace. It has no step or coins, which the trace would freeze."""
        other = Draw(joined, self.batch_size, self.pairs, weights)
        del other.step, other.coins
        return other

    def __getattr__(self, name: str) -> Any:
        if name in ("step", "coins"):
            raise NotTraceable(f"it reads the draw's {name}")
        raise AttributeError(f"A Draw has no attribute {name!r}.")

    def to(self, device: torch.device, non_blocking: bool = True) -> "Draw":
        """Lightning's transfer calls this. Floating-point values keep their type, if they can."""
        return self if device.type == "cpu" else self.moved(device, None)

    def moved(self, device: torch.device, dtype: torch.dtype | None) -> "Draw":
        weights = None if self.weights is None else moved(self.weights, device, dtype)
        joined = self.joined.to(device, dtype)
        return Draw(joined, self.batch_size, self.pairs, weights, self.step, self.coins)


def moved(column: Any, device: torch.device, dtype: torch.dtype | None) -> Any:
    """Move it, and cast floating-point values. A copy to an accelerator is not waited for."""
    if not isinstance(column, Tensor):
        return column
    if dtype and column.dtype != dtype and column.is_floating_point():  # quicker to ask first
        column = in_float64(column) if dtype == torch.float64 else column.to(dtype)
    if column.device == device:
        return column
    if dtype is None and column.dtype == torch.float64 and not can_hold(device, torch.float64):
        column = column.float()
    # MPS may read the source after it has been freed.
    return column.to(device, non_blocking=column.is_cpu and not str(device).startswith("mps"))


def _seed_at(seed: int, start: int) -> int:
    return (seed * 1_000_003 + start + 1) % 2**32


def map_columns(function: Callable[[Any], Any], data: Any) -> Any:
    """Apply `function` to each part of a collated batch that has one entry for each component."""
    if isinstance(data, Tensor):
        return function(data)
    if type(data) is not list and isinstance(data, Mapping):
        return {key: map_columns(function, value) for key, value in data.items()}
    if data and isinstance(data[0], str | bytes):  # strings are collated into a plain sequence
        return function(data)
    parts = [function(p) if type(p) is Tensor else map_columns(function, p) for p in data]
    return type(data)(*parts) if hasattr(data, "_fields") else parts


def columns(data: Any) -> list[Any]:
    found: list[Any] = []
    map_columns(found.append, data)
    return found
