"""What the field needs from a game and from its data, and the shortcut that a game may offer."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import singledispatch
from typing import Any, Protocol

from torch import Tensor, nn

from hamgan.core.draw import Batch, Indices
from hamgan.core.passes import Pass
from hamgan.support.processes import Processes


class SmoothGame(Protocol):
    """An nn.Module with players and losses."""

    player_names: Sequence[str]

    def players(self) -> Sequence[Iterable[nn.Parameter]]: ...
    def losses(self, batch: Any) -> Sequence[Tensor]: ...
    def is_constrained(self) -> bool: ...
    def project(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]: ...
    def solution(self) -> Tensor | None: ...
    def metrics(self) -> dict[str, Tensor]: ...
    def suspicions(self, batch: Any) -> list[str]: ...
    def named_parameters(self) -> Iterator[tuple[str, nn.Parameter]]: ...
    def named_modules(self) -> Iterator[tuple[str, nn.Module]]: ...
    def modules(self) -> Iterator[nn.Module]: ...


class FiniteSum(Protocol):
    """Components that can be read by index, and the sizes of the batches to read them in."""

    seed: int
    batch_size: int
    micro_batch_size: int | None
    chunk_size: int
    pairs: int
    processes: Processes

    @property
    def size(self) -> int: ...
    @property
    def total_batch_size(self) -> int: ...
    def own_part(self, batches: Indices) -> Indices: ...
    def take(self, indices: Indices) -> Any: ...
    def chunks(self, subset: Indices | None = None) -> Iterator[Batch]: ...
    def trial_batch(self) -> Batch: ...
    def loading(self, seed: int) -> AbstractContextManager[None]: ...


#: A shortcut returns it to have the pass made again, once it has learnt that it left too much out.
RETRY: Sequence[Tensor] = []


class TurnShortcut(Protocol):
    """Gives one player's gradient exactly as `losses` would, with less work."""

    def applies(self) -> bool:
        """Whether it can be used now, with the other players frozen meanwhile."""

    def losses(self, batch: Any, player: int, now: Pass) -> Sequence[Tensor]:
        """Losses of which only this player's is used, and only for its gradient; or RETRY."""


@singledispatch
def turn_shortcut(game: object) -> TurnShortcut | None:
    """The shortcut for this kind of game, if one has been registered."""
    return None
