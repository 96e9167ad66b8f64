"""What a game keeps outside its parameters and buffers, which a repeated pass would change."""

import copy
import operator
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.core.protocols import SmoothGame

_DEPTH, _MOST_ITEMS, _MOST_NUMBERS = 4, 200, 1_000_000
_OF_EVERY_MODULE = vars(nn.Module()).keys() - {"training"}
_LIBRARIES = ("lightning", "logging", "torch.", "hamgan.")


class Snapshot:
    """The attributes of a module and its children, and what those hold.

    Attributes:
        values: Summaries to compare, by paths such as `discriminator.pool.images`.
    """

    def __init__(self, game: SmoothGame) -> None:
        self.values: dict[str, Any] = {}
        self._undo: list[Callable[[], Any]] = []
        self._seen: set[int] = set()
        for path, module in game.named_modules():
            own = {k: v for k, v in vars(module).items() if k not in _OF_EVERY_MODULE}
            self._undo.append(partial(_refill, vars(module), dict(vars(module))))
            frozen = {
                k: p for k, p in module.named_parameters(recurse=False) if not p.requires_grad
            }
            for name, value in (own | frozen).items():
                self._visit(f"{path}.{name}".lstrip("."), value, _DEPTH)

    def differences(self, other: "Snapshot") -> list[str]:
        return [path for path, now in self.values.items() if other.values.get(path, now) != now]

    def restore(self) -> None:
        for undo in self._undo:
            with suppress(Exception):  # What refuses to be written has not changed.
                undo()

    def _visit(self, path: str, value: Any, depth: int) -> None:
        if isinstance(value, bool | int | float | str | np.generic):
            self.values[path] = repr(value)
        elif depth and id(value) not in self._seen and not isinstance(value, nn.Module):
            self._seen.add(id(value))
            with suppress(Exception):  # Any object may be there, and may refuse to be read.
                for name, inner in islice(self._keep(path, value), _MOST_ITEMS):
                    self._visit(f"{path}{name}", inner, depth - 1)

    def _keep(self, path: str, value: Any) -> Any:
        """Notes its state and how to put that back. Returns the values in it, with their names."""
        if isinstance(value, Tensor | np.ndarray):
            self._keep_numbers(path, value)
        elif found := _generator_state(value):
            self.values[path] = repr(found[0])
            self._undo.append(found[1])
        elif isinstance(value, list | dict | set | deque | tuple):
            self.values[path] = len(value)
            if not isinstance(value, tuple):
                self._undo.append(partial(_refill, value, copy.copy(value)))
            items = value.items() if isinstance(value, dict) else enumerate(value)
            return ((f"[{key!r}]", inner) for key, inner in items)
        elif isinstance(own := getattr(value, "__dict__", None), dict) and _is_plain_object(value):
            self._undo.append(partial(_refill, own, dict(own)))
            return ((f".{name}", inner) for name, inner in own.items())
        return ()

    def _keep_numbers(self, path: str, value: Any) -> None:
        if isinstance(value, Tensor) and value.layout == torch.strided:
            if value.numel() <= _MOST_NUMBERS:
                self.values[path] = repr(value.detach().cpu().sum().item())
                self._undo.append(partial(_write_back, value, value.detach().clone()))
        elif (
            isinstance(value, np.ndarray) and value.size <= _MOST_NUMBERS and value.flags.writeable
        ):
            self.values[path] = hash(value.tobytes())
            self._undo.append(partial(operator.setitem, value, ..., value.copy()))


def _generator_state(value: Any) -> tuple[Any, Callable[[], Any]] | None:
    if isinstance(value, torch.Generator):
        return value.get_state().tolist(), partial(value.set_state, value.get_state())
    if isinstance(value, np.random.RandomState):
        return value.get_state(legacy=False), partial(value.set_state, value.get_state())
    if isinstance(value, np.random.Generator):
        bits = value.bit_generator
        return bits.state, partial(setattr, bits, "state", bits.state)
    if type(value) is random.Random:
        return hash(value.getstate()), partial(value.setstate, value.getstate())
    return None


def _is_plain_object(value: Any) -> bool:
    is_code = isinstance(value, type | type(random) | type(_refill))
    return not (is_code or any(k.__module__.startswith(_LIBRARIES) for k in type(value).__mro__))


def _refill(container: Any, content: Any) -> None:
    """Only if it has changed: a container of the user's may not survive being emptied."""

    def identities(each: Any) -> list[int]:
        return [*map(id, each), *map(id, each.values() if isinstance(each, dict) else ())]

    if identities(container) == identities(content):
        return
    container.clear()
    (container.extend if isinstance(container, list | deque) else container.update)(content)


def _write_back(tensor: Tensor, content: Tensor) -> None:
    is_alike = (tensor.shape, tensor.dtype) == (content.shape, content.dtype)
    if not (is_alike and torch.equal(tensor, content)):
        tensor.data = content
