"""A game's own noise, drawn outside its graph just as an eager pass would draw it.

Inductor has random numbers of its own, and could not give two passes the same ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hamgan.core.passes import CURRENT_PASS
from hamgan.support.errors import NotTraceable
from hamgan.support.private import TorchDispatchMode, tree_leaves
from hamgan.support.randomness import seed_torch

aten = torch.ops.aten

_NEW = aten.rand, aten.randn, aten.randint, aten.randperm
_LIKE = aten.rand_like, aten.randn_like, aten.randint_like
_FILLS = aten.bernoulli_, aten.normal_, aten.uniform_, aten.exponential_, aten.random_


@dataclass
class _Draw:
    """One random operation. The seed of its pass is slope·(the step's seed) + offset."""

    make: Any
    starts_pass: bool
    slope: int
    offset: int = 0


class Noise:
    """Record an eager call whose draw has the seed 1, then trace one whose draw has the seed 0."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.draws: list[_Draw] = []
        self.recorded: list[Tensor] = []

    def recording(self) -> TorchDispatchMode:
        return _Recording(self)

    def given(self, tensors: Sequence[Tensor]) -> TorchDispatchMode:
        return _Given(iter(zip(self.draws, tensors, strict=True)))

    def check(self) -> None:
        if not all(map(torch.equal, self.drawn(1), self.recorded)):
            raise NotTraceable("it seeds the generators itself")
        self.recorded = []

    def drawn(self, seed: int) -> list[Tensor]:
        if not self.draws:
            return []
        found, others = [], [] if self.device.type == "cpu" else [self.device]
        with torch.random.fork_rng(others, device_type=self.device.type if others else "cuda"):
            for draw in self.draws:
                if draw.starts_pass:
                    seed_torch((draw.slope * seed + draw.offset) % 2**32, self.device)
                found.append(draw.make().contiguous())
        return found


class _Recording(TorchDispatchMode):
    def __init__(self, noise: Noise) -> None:
        super().__init__()
        self.noise = noise
        self._pass: object = None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs := kwargs or {}))
        if not _is_random(op):
            return result
        now, kind = CURRENT_PASS.get(), op.overloadpacket
        by_values = any(
            isinstance(each, Tensor | torch.Generator) for each in tree_leaves((args[1:], kwargs))
        )
        if now is None or by_values or kind not in (*_NEW, *_LIKE, *_FILLS, aten.native_dropout):
            raise NotTraceable(f"it draws random numbers that cannot be drawn ahead ({op})")
        like = (
            None
            if kind in _NEW
            else (args[0].shape, args[0].stride(), args[0].dtype, args[0].device)
        )
        make = partial(_make, op, like, args[like is not None :], kwargs)
        self.noise.draws.append(_Draw(make, now is not self._pass, slope=now.batch.seed))
        self.noise.recorded.append(_noise_in(op, result).detach().clone())
        self._pass = now
        return result


class _Given(TorchDispatchMode):
    def __init__(self, waiting: Iterator[tuple[_Draw, Tensor]]) -> None:
        super().__init__()
        self.waiting = waiting

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _is_random(op):
            return op(*args, **(kwargs or {}))
        (draw, noise), now = next(self.waiting), CURRENT_PASS.get()
        assert now is not None
        draw.slope, draw.offset = draw.slope - now.batch.seed, now.batch.seed
        if op.overloadpacket is aten.native_dropout:
            return args[0] * noise * (1 / (1 - args[1])), noise
        return args[0].copy_(noise) if op.overloadpacket in _FILLS else noise.clone()


def _is_random(op: Any) -> bool:
    # Attention's kernels have the tag whether or not they drop anything.
    return torch.Tag.nondeterministic_seeded in op.tags and "attention" not in op.name()


def _make(op: Any, like: Any, args: Any, kwargs: Any) -> Tensor:
    first = [] if like is None else [torch.empty_strided(*like[:2], dtype=like[2], device=like[3])]
    return _noise_in(op, op(*first, *args, **kwargs))


def _noise_in(op: Any, result: Any) -> Tensor:
    return result[1] if op.overloadpacket is aten.native_dropout else result
