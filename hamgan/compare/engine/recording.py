"""Records a function as a graph, or refuses it if the graph could ever compute something else.

The function is given tensors that have no memory, so Python cannot read their values unnoticed.
Whatever does not depend on them is computed at once, and becomes a constant. It is about twenty
times as quick as make_fx, so that every seed can be recorded.
"""

import functools
import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from hamgan.compare.engine.graph import Graph, Node, Tensors, mapped
from hamgan.support import private
from hamgan.support.errors import NotTraceable

aten = torch.ops.aten

_READS_VALUE = "Python code in it reads a tensor's value, as `if` and `float` do"
_KEEPS_TENSOR = "it keeps a tensor from one call for the next"
_CHANGES_INPUT = "it changes a parameter, its state or a tensor of its own in place"
_BY_SHAPE_ALONE = ("_like", "new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided")
_RESHAPED_IN_PLACE = "squeeze_", "unsqueeze_", "t_", "transpose_", "detach_"


def record(
    function: Callable[[Tensors], Tensors],
    inputs: Tensors,
    name: str,
    forbidden: Collection[Tensor] = (),
    refusals: list[str] | None = None,
) -> Graph:
    """Raises NotTraceable, with the reason. The function must not read a `forbidden` tensor.

    `refusals` gets the reason too, and also one if a result that the function keeps is read later.
    """
    recorder = _Recorder(forbidden, [] if refusals is None else refusals)
    given: Tensors = {
        key: recorder.outside(Node(value.detach(), varies=True, name=key))
        for key, value in inputs.items()
    }
    try:
        with recorder:
            results = function(given)
    finally:
        recorder.has_ended = True
    outputs = {key: recorder.node_of(value) for key, value in results.items()}
    if recorder.refusals:  # The function has caught the error.
        raise NotTraceable(recorder.refusals[0])
    return Graph(recorder.calls, outputs, name)


@dataclass(slots=True)
class _Memory:
    """What a tensor shares with its views. A change in place replaces its node."""

    node: Node
    is_writable: bool = True


class _View(NamedTuple):
    op: Any
    args: Any
    kwargs: Any


class Recorded(Tensor):
    """Stands for a tensor while a function is recorded."""

    recorder: "_Recorder"
    memory: _Memory
    views: tuple[_View, ...]  # These lead from the memory's node to its own.
    latest: tuple[Node, Node]  # It is the memory's node, and its own as made from that.

    @property
    def node(self) -> Node:
        if self.latest[0] is not self.memory.node:
            self.latest = self.memory.node, self.recorder.viewed(self.memory.node, self.views)
        return self.latest[1]

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = mapped(Recorded, Recorded._read, args, kwargs)
        return op(*args, **kwargs)

    def _read(self) -> Tensor:
        """One that is kept in a global must go on working, for the run through a Trainer."""
        if self.node.varies and self.recorder.has_ended:
            self.recorder.refusals.append(_KEEPS_TENSOR)
        elif self.node.varies:
            self.recorder.refuse(_READS_VALUE)
        return self.node.value

    # These would bypass the dispatcher.

    def numpy(self, *_: Any, **__: Any) -> Any:
        if not self.recorder.has_ended:
            self.recorder.refuse("it hands a tensor to NumPy or to other code outside torch")
        return self._read().numpy()

    __array__ = __dlpack__ = data_ptr = numpy

    def tolist(self) -> Any:
        with private.no_dispatch():
            return self._read().tolist()

    def item(self) -> Any:
        with private.no_dispatch():
            return self._read().item()

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __index__(self) -> int:
        return operator.index(self.item())

    def __bool__(self) -> bool:
        return bool(self.item())

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.tolist())

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, _: Tensor) -> None:
        self.recorder.refuse("it assigns to a tensor's `data`")


class _Traits(NamedTuple):
    is_view: bool
    mutates: bool
    by_shape_alone: bool
    #: Whether its result may have a shape, or be a number, that depends on values.
    reads_values: bool
    refusal: str


@functools.cache
def _traits(op: Any) -> _Traits:
    name, refusal = op.overloadpacket.__name__, ""
    if torch.Tag.nondeterministic_seeded in op.tags:
        refusal = f"it draws random numbers ({name})"
    elif op.namespace not in ("aten", "prims") or name.startswith("as_strided"):
        refusal = f"it calls {op}, whose effects are not known"
    return _Traits(
        op.is_view and name != "lift_fresh",
        private.schema(op).is_mutable,
        name.endswith(_BY_SHAPE_ALONE) or name == "is_same_size",
        torch.Tag.dynamic_output_shape in op.tags or torch.Tag.data_dependent_output in op.tags,
        refusal,
    )


@functools.cache
def _pure_form(op: Any) -> Any:
    """The operation that takes the same arguments, but returns a new tensor."""

    def arguments(each: Any) -> object:
        return [(a.name, str(a.type)) for a in private.schema(each).arguments if a.name != "out"]

    family = getattr(aten, op.overloadpacket.__name__.removesuffix("_"), None)
    forms = (getattr(family, name) for name in (family.overloads() if family else ()))
    return next(
        (f for f in forms if arguments(f) == arguments(op) and not _traits(f).mutates), None
    )


class _Recorder(private.TorchDispatchMode):
    def __init__(self, forbidden: Collection[Tensor], refusals: list[str]) -> None:
        super().__init__()
        self.calls: list[Node] = []
        self.refusals, self.has_ended = refusals, False
        self._forbidden = {tensor.untyped_storage().data_ptr() for tensor in forbidden}
        self._constants: dict[int, Node] = {}

    def refuse(self, reason: str) -> NoReturn:
        self.refusals.append(reason)
        raise NotTraceable(reason)

    def outside(self, node: Node) -> Recorded:
        return self._wrapped(node, _Memory(node, is_writable=False))

    def node_of(self, tensor: Tensor) -> Node:
        if isinstance(tensor, Recorded):
            if tensor.recorder is not self and tensor.node.varies:
                self.refuse(_KEEPS_TENSOR)
            return tensor.node
        if id(tensor) not in self._constants:
            if tensor.layout != torch.strided:
                self.refuse("it uses a sparse tensor")
            if tensor.untyped_storage().data_ptr() in self._forbidden:
                self.refuse("it reads the game's own parameters or buffers outside `losses`")
            self._constants[id(tensor)] = Node(tensor)
        return self._constants[id(tensor)]

    def viewed(self, node: Node, views: tuple[_View, ...]) -> Node:
        for op, args, kwargs in views:
            node = self._call(op, node, *args, **kwargs)
        return node

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is private.lazy_zeros:
            op = aten.zeros.default
        traits = _traits(op)
        if traits.refusal:
            self.refuse(traits.refusal)
        nodes, named = mapped(Tensor, self.node_of, args, kwargs)
        if traits.mutates:
            named.pop("out", None)
            return self._change((kwargs or {}).get("out", args[0]), op, nodes, named)
        node = self._call(op, *nodes, **named)
        if op is aten.lift_fresh.default:  # Its memory may be a NumPy array's.
            is_own = node.value.untyped_storage().resizable()
            return self._wrapped(copy := Node(node.value.clone()), _Memory(copy, is_own))
        memory, views = None, tuple[_View, ...]()
        if traits.is_view:
            source = args[0] if self._is_own(args[0]) else self.outside(nodes[0])
            memory, views = source.memory, (*source.views, _View(op, nodes[1:], named))
        if isinstance(node.value, Tensor):
            return self._wrapped(node, memory, views)
        if not isinstance(node.value, list | tuple):
            return node.value
        parts = [
            None if part is None else self._item(node, k, memory, views)
            for k, part in enumerate(node.value)
        ]
        return parts if isinstance(node.value, list) else tuple(parts)

    def _call(self, op: Any, *args: Any, **kwargs: Any) -> Node:
        node = Node(None, False, op, args, kwargs)
        node.varies = any(source.varies for source in node.sources())
        if op is not operator.getitem:
            traits = _traits(op)
            node.varies &= not traits.by_shape_alone
            if node.varies and traits.reads_values:
                self._check_shape_is_fixed(op, args)
            # Batch norm updates its statistics, though its schema does not say so.
            if op is aten.native_batch_norm.default and args[5] and args[3] is not None:
                self.refuse("it has batch norm, which updates its statistics")
        values, named = node.arguments(lambda source: source.value)
        node.value = op(*values, **named)
        if not node.varies:
            return Node(node.value)
        if not isinstance(node.value, Tensor | list | tuple | None):
            self.refuse(_READS_VALUE)
        self.calls.append(node)
        return node

    def _check_shape_is_fixed(self, op: Any, args: Any) -> None:
        if op is aten.index.Tensor:
            masks = (each for each in args[1] if each and each.value.dtype.itemsize == 1)
            if not any(mask.varies for mask in masks):
                return
        elif torch.Tag.data_dependent_output in op.tags:
            self.refuse(_READS_VALUE)
        self.refuse("a tensor's shape depends on values, as when a mask selects rows")

    def _change(self, target: Any, op: Any, args: Any, kwargs: Any) -> Recorded:
        """Record an operation in place as the one that returns a new tensor."""
        pure, changes_shape = _pure_form(op), torch.Tag.inplace_view in op.tags
        if not pure or changes_shape != (op.overloadpacket.__name__ in _RESHAPED_IN_PLACE):
            self.refuse(f"it calls {op}, which works in place")
        if not self._is_own(target) or not (changes_shape or target.memory.is_writable):
            self.refuse(_CHANGES_INPUT)
        new, memory = self._call(pure, *args, **kwargs), target.memory
        if changes_shape:
            target.views += (_View(pure, args[1:], kwargs),)
            target.latest = memory.node, new
            with private.no_dispatch():
                return op(target, *args[1:], **kwargs)
        old = memory.node.value
        if new.value.shape != target.shape:
            self.refuse(f"it has {op} change the shape of a tensor")
        if new.value.dtype != old.dtype:
            new = self._call(private.cast, new, dtype=old.dtype)
        if target.views:  # The same views of the entries' numbers tell where the new values go.
            numbers = torch.empty_like(old, dtype=torch.int64)
            numbers.copy_(torch.arange(old.numel()).view(old.shape))
            places = Node(self.viewed(Node(numbers), target.views).value.flatten())
            whole, part = (self._call(aten.reshape.default, n, [-1]) for n in (memory.node, new))
            whole = self._call(aten.index_put.default, whole, [places], part)
            new = self._call(aten.reshape.default, whole, old.shape)
        new.value = torch.empty_like(old).copy_(new.value)  # Its views need the same strides.
        memory.node = new
        return target

    def _item(self, node: Node, k: int, memory: _Memory | None, views: Any) -> Recorded:
        views = views and (*views, _View(operator.getitem, [k], {}))
        return self._wrapped(self._call(operator.getitem, node, k), memory, views)

    def _wrapped(self, node: Node, memory: _Memory | None, views: Any = ()) -> Recorded:
        if node.value.layout != torch.strided:
            self.refuse("it uses a sparse tensor")
        tensor = private.without_memory(Recorded, node.value)
        tensor.recorder, tensor.memory, tensor.views = self, memory or _Memory(node), views
        tensor.latest = tensor.memory.node, node
        return tensor

    def _is_own(self, tensor: object) -> bool:
        return isinstance(tensor, Recorded) and tensor.recorder is self
