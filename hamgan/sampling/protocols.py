"""What the commands ask of a trained game's sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Protocol

from numpy.typing import NDArray
from torch import Tensor, nn


class _NotGiven(int):
    """A default that can be told from the same number, given."""


DEFAULT_COUNT = _NotGiven(100)

Given = Tensor | NDArray[Any] | Sequence[Any] | str | PathLike[str]


@dataclass(frozen=True)
class SampleRequest:
    """The arguments of `hamgan.sample`, and in `where` the words that follow `--where`."""

    count: int = DEFAULT_COUNT
    seed: int = 0
    label: str | int | None = None
    out: str | PathLike[str] | None = None
    latents: Given | None = None
    condition: Given | None = None
    value_range: Sequence[float] | None = None
    where: Sequence[str] = ()


@dataclass(frozen=True)
class ReportRequest:
    """The arguments of `hamgan.write_report`.

    Attributes:
        saved: hamgan's part of the checkpoint, with any `config`. It is empty for a live game.
        notices: A sampler appends what the reader should know. The page begins with these.
    """

    saved: dict[str, Any]
    source: Any = None
    held_out: Any = None
    seed: int = 0
    notices: list[str] = field(default_factory=list)


class Sampler(Protocol):
    """Samples, writes, exports and reports on one trained game. See `sampler_for`."""

    def sample(self, request: SampleRequest) -> Tensor:
        """Return samples for `hamgan.sample`, and write them too if the request has an `out`."""

    def write(self, request: SampleRequest) -> str:
        """Write samples for `hamgan sample`, and return the line to print."""

    def module(self) -> nn.Module:
        """Return a module with a `spec` and a `latent_shape`, for `load_generator` and export."""

    def report(self, request: ReportRequest) -> str:
        """Return the HTML that sets samples beside the data, for `hamgan report`."""

    def suggested_options(self) -> str:
        """Return the options of `hamgan sample` that `hamgan fit` suggests at its end."""
