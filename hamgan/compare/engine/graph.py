"""A function of tensors, as a list of torch operations that change nothing in place."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hamgan.compiling.simplify import RESHAPES, is_identity

aten = torch.ops.aten

Tensors = dict[str, Tensor]


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """The result of an operation. Without one, it is an input or a constant.

    Attributes:
        value: What it was while it was recorded: a tensor, several, or None for a check.
        varies: Whether it depends on an input.
        name: Its name in a graph.
    """

    value: Any
    varies: bool = False
    op: Any = None
    args: Any = ()
    kwargs: Any = None
    name: str = ""

    def __repr__(self) -> str:
        return f"%{self.name}"

    def sources(self) -> Iterator["Node"]:
        for each in (*self.args, *(self.kwargs or {}).values()):
            for part in each if isinstance(each, list | tuple) else (each,):
                if isinstance(part, Node):
                    yield part

    def arguments(self, function: Callable[["Node"], Any]) -> tuple[Any, Any]:
        """Its args and kwargs, with `function` applied to each node in them."""
        return mapped(Node, function, self.args, self.kwargs)


def mapped(kind: type, function: Callable[[Any], Any], args: Any, kwargs: Any) -> tuple[Any, Any]:
    """Apply `function` to an operation's arguments of this kind. It is quicker than a pytree."""

    def one(value: Any) -> Any:
        if isinstance(value, kind):
            return function(value)
        return [*map(one, value)] if isinstance(value, list | tuple) else value

    return [*map(one, args)], {key: one(value) for key, value in kwargs.items()} if kwargs else {}


class Graph:
    """The calls that lead to the outputs and the checks, with none that is redundant.

    Attributes:
        inputs: Those that it reads, by name. Constants are inputs too, named `PREFIX/0`, …
        constants: The constants' values.
        key: It is equal for two graphs that differ at most in those values.
    """

    def __init__(self, calls: list[Node], outputs: dict[str, Node], prefix: str) -> None:
        self.inputs: dict[str, Node] = {}
        self.constants: Tensors = {}
        self._prefix = prefix
        self._calls: dict[str, Node] = {}
        self._new: dict[Node, Node] = {}
        checks = [call for call in calls if call.value is None]
        for call in _needed(calls, [*outputs.values(), *checks]):
            self._new[call] = self._add(call.value, call.op, *call.arguments(self._renamed))
        results = {name: self._renamed(node) for name, node in outputs.items()}
        self.outputs = {name: node for name, node in results.items() if node.name != name}
        ends = [*self.outputs.values(), *(self._new[check] for check in checks)]
        self.calls = _needed([*self._calls.values()], ends)
        kinds = [(name, node.value.shape, node.value.dtype) for name, node in self.inputs.items()]
        self.key = repr((kinds, [*self._calls], self.outputs))

    def __call__(self, tensors: Tensors) -> Tensors:
        values = {node: tensors[name] for name, node in self.inputs.items()}
        for call, is_flat in zip(self.calls, self._are_flat, strict=True):
            if is_flat:  # This takes half the time.
                args = [values[each] if type(each) is Node else each for each in call.args]
                values[call] = call.op(*args, **call.kwargs)
            else:
                args, kwargs = call.arguments(values.__getitem__)
                values[call] = call.op(*args, **kwargs)
        return {name: values[node] for name, node in self.outputs.items()}

    @cached_property
    def _are_flat(self) -> list[bool]:
        """Whether a call's nodes are all plain positional arguments."""
        return [
            [*call.sources()] == [a for a in call.args if type(a) is Node] for call in self.calls
        ]

    def _renamed(self, node: Node) -> Node:
        if node not in self._new:
            value = node.value
            if not node.varies and (number := _only_number(value)) is not None:
                arguments = [list(value.shape), number], {"dtype": value.dtype}
                self._new[node] = self._add(value, aten.full.default, *arguments)
                return self._new[node]
            name = node.name if node.varies else self._constant(value.detach().contiguous())
            self._new[node] = self.inputs.setdefault(name, Node(value, True, name=name))
        return self._new[node]

    def _constant(self, value: Tensor) -> str:
        """Equal constants get one name, so that the passes which use them can share their calls."""
        for name, known in self.constants.items():
            if (known.shape, known.dtype) == (value.shape, value.dtype) and known.equal(value):
                return name
        self.constants[name := f"{self._prefix}/{len(self.constants)}"] = value
        return name

    def _add(self, value: Any, op: Any, args: Any, kwargs: Any) -> Node:
        if (same := _argument_that_equals(value, op, args)) is not None:
            return same
        if op in RESHAPES:  # Without its copies, a view may not be possible.
            op, args = aten.reshape.default, [args[0], list(value.shape)]
        key = f"{op if op is not operator.getitem else 'item'}{args}{kwargs}"
        if key not in self._calls:
            self._calls[key] = Node(value, True, op, args, kwargs, str(len(self._calls)))
        return self._calls[key]


def _needed(calls: list[Node], ends: list[Node]) -> list[Node]:
    needed = set(ends)
    for call in reversed(calls):
        if call in needed:
            needed.update(call.sources())
    return [call for call in calls if call in needed]


def _only_number(constant: Tensor) -> Any:
    """The number that it is filled with, if any. A scalar may well be one that differs by seed."""
    if not constant.numel() or constant.is_complex():
        return None
    first = constant[(0,) * constant.ndim].item()
    if constant.numel() == 1:
        return first if first in (0, 1, -1) else None
    return first if constant[(-1,) * constant.ndim] == first and (constant == first).all() else None


def _argument_that_equals(value: Any, op: Any, args: Any) -> Node | None:
    if op is aten.cat.default and len(args[0]) == 1:
        return args[0][0]
    if not (args and isinstance(source := args[0], Node)):
        return None
    if op is aten.neg.default and source.op is op:
        return source.args[0]
    return source if is_identity(op, args, source.value, value) else None
