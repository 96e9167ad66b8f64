"""Merges config sections, and turns lists of values into a grid."""

import copy
import inspect
import itertools
import math
import types
import typing
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any

from hamgan.support import working_folder
from hamgan.support.errors import InputError

KeyPath = tuple[str, ...]
_SHORT_NAMES_FROM = ("hamgan", "torch.optim", "torch.optim.lr_scheduler")


def as_spec(value: Any) -> Any:
    return {"class_path": value} if isinstance(value, str) else value


def merged(under: Any, over: Any) -> Any:
    """Merge `over` into `under`. A changed class does not inherit the old one's arguments."""
    if isinstance(over, dict) and "init_args" in over:
        under = as_spec(under)
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return copy.deepcopy(over)
    if over.get("class_path", under.get("class_path")) != under.get("class_path"):
        under = {}
    return copy.deepcopy(under) | {key: merged(under.get(key), over[key]) for key in over}


def expand(
    base: dict[str, Any], own: dict[str, Any], most: int
) -> list[tuple[dict[str, Any], str]]:
    """Return a config for each combination of the lists in `own`, with a description of it."""
    whole = merged(base, own)
    axes = dict(_axes(own, whole, None, ()))
    if math.prod(map(len, axes.values())) > max(most, 1):
        raise InputError(
            f"The grid over {', '.join(keys[-1] for keys in axes)} has more than {most:,} "
            "settings, which is past the limit. Give fewer values."
        )
    grid = []
    for values in itertools.product(*axes.values()):
        config, varied = copy.deepcopy(whole), []
        for (keys, choices), value in zip(axes.items(), values, strict=True):
            section = config
            for key in keys[:-1]:
                section = section[key]
            section[keys[-1]] = value
            if len(choices) > 1:
                varied.append(f"{keys[-1]}={value}")
        grid.append((config, ", ".join(varied)))
    return grid


def _axes(own: Any, whole: Any, owner: Any, keys: KeyPath) -> Iterator[tuple[KeyPath, list[Any]]]:
    """Yield the grid's axes: the lists given to an argument that takes one of their elements."""
    if isinstance(own, dict):
        owner = _find_class(whole["class_path"]) if "class_path" in whole else owner
        for key, value in own.items():
            is_argument = key == "init_args" or keys[-1:] == ("init_args",)
            if is_argument or (not keys and key in ("model", "data", "method")):
                yield from _axes(value, whole[key], owner, (*keys, key))
    elif isinstance(own, list) and keys and _depth(own) > _least_depth(owner, keys[-1]):
        yield keys, own


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list) and value else 0


def _least_depth(owner: Any, name: str) -> int:
    """Return how deeply the simplest value of this argument is nested in lists."""
    for parent in inspect.getmro(owner) if inspect.isclass(owner) else ():
        init = vars(parent).get("__init__")
        if inspect.isfunction(init) and name in (known := inspect.signature(init).parameters):
            try:
                return _hint_depth(typing.get_type_hints(init)[name])
            except (KeyError, NameError):  # no annotation, or one that only type checkers can read
                return int(isinstance(known[name].default, list | tuple))
    return 0


def _hint_depth(hint: Any) -> int:
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return min(_hint_depth(option) for option in inner if option is not types.NoneType)
    is_iterable = inspect.isclass(origin) and issubclass(origin, Iterable)
    if is_iterable and origin.__module__ in ("builtins", "collections.abc"):
        return 0 if origin in (str, dict) else 1 + (_hint_depth(inner[0]) if inner else 0)
    return 0


def _find_class(path: Any) -> Any:
    module, _, name = str(path).rpartition(".")
    if module:
        working_folder.allow(module)
    for candidate in [module] if module else _SHORT_NAMES_FROM:
        try:
            return getattr(import_module(candidate), name)
        except (ImportError, AttributeError):
            continue
    return None  # the parser will say what is wrong with it
