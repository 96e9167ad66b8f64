"""Everything that the code of a game or a method can reach, as values that can be compared.

If a call leaves all of it as it was, the next call on tensors of the same shapes does the same.
"""

import gc
import hashlib
import logging
import random
import sys
import sysconfig
import zlib
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.compare.engine.recording import Recorded
from hamgan.data.sampling import Sampling
from hamgan.support.private import gradient_hooks

_INSTALLED = {Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")}
_LIBRARIES = {"hamgan", "torch", "lightning", "builtins"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, torch.dtype, torch.device)
# hamgan seeds these for each pass, and any other use of them is watched for apart.
_GLOBAL_GENERATORS = [getattr(draw, "__self__", None) for draw in (random.random, np.random.random)]
_RESULT = "a tensor that depends on the inputs"

Parts = Iterable[tuple[str, Any]]


class PythonState:
    """It follows attributes, containers, closures, and the classes and globals of a user's code.

    Args:
        roots: The objects to start from, by name.
        ignored: Objects whose contents are accounted for elsewhere.

    Attributes:
        values: A summary of each object, by its path, such as `game.pool[0]`.
    """

    def __init__(self, roots: dict[str, object], ignored: Collection[object] = ()) -> None:
        self.values: dict[str, object] = {}
        self._packages = {_package(type(root).__module__) for root in roots.values()} - _LIBRARIES
        self._tensors: set[str] = set()
        # It holds the objects, so that no id is reused.
        seen = {id(each): each for each in (*ignored, *_GLOBAL_GENERATORS)}
        waiting = list(roots.items())
        while waiting:
            path, value = waiting.pop()
            if isinstance(value, _PLAIN):
                self.values[path] = repr(value)
                continue
            self.values[path] = type(value).__name__
            if isinstance(value, Tensor):
                self._tensors.add(path)
                if id(value) not in seen or not isinstance(value, nn.Parameter):
                    self.values[path] = _summary(value)
                waiting += [(f"{path}.hooks", hooks) for hooks in [gradient_hooks(value)] if hooks]
            elif id(value) not in seen:
                seen[id(value)] = value
                waiting += [(path + name, part) for name, part in self._parts(value)]

    def results(self, earlier: "PythonState") -> set[str]:
        """The paths at which a recorded call has replaced a tensor by one of its results."""
        return {path for path in earlier._tensors if self.values.get(path) == _RESULT}

    def change_since(self, earlier: "PythonState", but: Collection[str] = ()) -> str | None:
        """The shortest path at which the two differ, if any."""
        if self.values == earlier.values:
            return None
        changed = {path for path, _ in self.values.items() ^ earlier.values.items()}
        return min(sorted(changed.difference(but)), key=len, default=None)

    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self.values.items())).encode()).hexdigest()

    def _parts(self, value: Any) -> Parts:
        if isinstance(value, dict):
            return [(f"[{_key(key, k)}]", part) for k, (key, part) in enumerate(value.items())]
        if isinstance(value, list | tuple):
            return [(f"[{k}]", part) for k, part in enumerate(value)]
        if isinstance(value, set | frozenset):
            return [("{}", sorted(_key(each, 0) for each in value))]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [("", f"{value.shape}{zlib.crc32(value.tobytes())}")]
        if isinstance(value, ModuleType):
            return _attributes(value) if self._is_users(value.__name__) else ()
        if isinstance(value, type):
            return [*_attributes(value), (".bases", value.__bases__)] * self._is_users(
                value.__module__
            )
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, MethodType):
            return [(".self", value.__self__), (".function", value.__func__)]
        if isinstance(value, GeneratorType):
            frame: Any = value.gi_frame
            return [(".frame", frame and [frame.f_lasti, dict(frame.f_locals)])]
        if isinstance(value, logging.Logger | Sampling):
            return ()
        if isinstance(value, nn.Module):
            own = [(name, part) for name, part in _attributes(value) if not _is_empty(part)]
            # A hook's key counts all the hooks of the process, and so says nothing of this game.
            own = [
                (n, [*p.values()] if "hooks" in n and isinstance(p, dict) else p) for n, p in own
            ]
            return [*own, (".class", type(value))]
        own = _attributes(value) if hasattr(value, "__dict__") else []
        return [*own, (".class", type(value)), (".state", _hidden(value))]

    def _of_function(self, function: FunctionType) -> Parts:
        code, names = function.__code__, function.__globals__
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        parts = [(f".{name}", gc.get_referents(cell)) for name, cell in cells]
        if self._is_users(names.get("__name__")):
            parts += [(f".{name}", names[name]) for name in _names_in(code) if name in names]
            defaults = [function.__defaults__, function.__kwdefaults__]
            parts += [(".defaults", defaults), *_attributes(function)]
        return parts

    def _is_users(self, module: object) -> bool:
        package = _package(str(module))
        return package in self._packages or not _is_library(package)


def is_installed(path: Path) -> bool:
    return any(map(path.is_relative_to, _INSTALLED))


@cache
def _is_library(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None)
    is_known = package in _LIBRARIES or package in sys.stdlib_module_names
    return is_known or (file is not None and is_installed(Path(file)))


def _package(module: str) -> str:
    return module.partition(".")[0]


def _attributes(owner: object) -> list[tuple[str, Any]]:
    return [(f".{name}", part) for name, part in vars(owner).items() if not _is_pythons(name, part)]


def _is_pythons(name: str, value: object) -> bool:
    return name.startswith("__") and name.endswith("__") and not isinstance(value, FunctionType)


def _is_empty(value: object) -> bool:
    return isinstance(value, dict | set) and not value


def _key(key: object, position: int) -> str:
    """The repr of any other object would hold its address, which differs between processes."""
    return repr(key) if isinstance(key, _PLAIN) else f"key {position}"


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _hidden(value: Any) -> object:
    """What an object keeps outside its attributes, such as an iterator's place."""
    if type(value).__module__.startswith("hamgan."):
        return None
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # It cannot be pickled.
        return gc.get_referents(value)
    if isinstance(reduced, str):
        return None
    return [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]


def _summary(tensor: Tensor) -> str:
    if isinstance(tensor, Recorded):
        if tensor.node.varies:
            return _RESULT
        tensor = tensor.node.value
    if tensor.is_meta or nn.parameter.is_lazy(tensor):
        return "empty"
    flat = tensor.detach().to_dense().cpu().contiguous().view(-1)
    checksum = zlib.crc32(flat.view(torch.uint8).numpy().data) if flat.numel() else 0
    return f"{tensor.shape}{tensor.dtype}{tensor.requires_grad}{checksum}"
