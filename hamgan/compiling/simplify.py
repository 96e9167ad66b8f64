"""Removes what autograd leaves redundant in a traced graph.

Inductor would run these nodes, and take longer to compile them.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from hamgan.support.private import unsafe_view

aten = torch.ops.aten

RESHAPES = {aten.view.default, unsafe_view, aten.reshape.default}
_COPIES = {aten.clone.default, aten.reshape.default}
_VIEWS = {aten.detach.default, aten.alias.default, aten.expand.default, aten.slice.Tensor}
_SAME_IF_SHAPED_ALIKE = {*RESHAPES, *_COPIES, *_VIEWS, aten.lift_fresh.default}
_SAME_IF_BY_ONE = {aten.div.Scalar, aten.div.Tensor, aten.mul.Scalar, aten.mul.Tensor}


def simplify(module: GraphModule) -> GraphModule:
    """No rewrite here changes a single bit of the result."""
    graph = module.graph
    if not any(_mutates(node) for node in graph.nodes):  # or equal nodes may hold unequal values
        seen: dict[str, Node] = {}
        for node in graph.nodes:
            if node.op == "call_function":
                key = repr((node.target, node.args, node.kwargs))
                equal = _input_that_equals(node) or seen.setdefault(key, node)
                if equal is not node:
                    # An output stays a tensor of its own: a loop may not return an input.
                    node.replace_all_uses_with(equal, lambda user: user.op != "output")
    graph.eliminate_dead_code()
    module.recompile()
    return module


def _mutates(node: Node) -> bool:
    schema = getattr(node.target, "_schema", None)
    # Batch norm updates its statistics, though its schema does not say so.
    return schema is not None and (schema.is_mutable or "batch_norm" in schema.name)


def is_identity(op: Any, args: Sequence[Any], source: Tensor, result: Tensor) -> bool:
    """Whether the result has the values of `source`, its first argument, in whatever layout."""
    may_be = op in _SAME_IF_SHAPED_ALIKE or (op in _SAME_IF_BY_ONE and args[1] == 1)
    return may_be and (source.shape, source.dtype) == (result.shape, result.dtype)


def _input_that_equals(node: Node) -> Node | None:
    if not (node.args and isinstance(source := node.args[0], Node)):
        return None
    if node.target is aten.neg.default and source.target is aten.neg.default:
        return cast(Node, source.args[0])
    before, after = source.meta.get("val"), node.meta.get("val")
    if before is None or after is None or not is_identity(node.target, node.args, before, after):
        return None
    # A later view may need the layout that a copy has made.
    is_needed = node.target in _COPIES and (node.kwargs or before.stride() != after.stride())
    return None if is_needed else source
