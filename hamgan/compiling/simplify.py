"""Removes what autograd leaves redundant in a traced graph.

Inductor would run these nodes, and take longer to compile them.
"""

from typing import Any

import torch
from torch.fx import GraphModule, Node

from hamgan.support.private import unsafe_view

aten = torch.ops.aten

_SAME = (aten.detach.default, aten.alias.default)
_SAME_IF_SHAPED_ALIKE = (aten.view.default, unsafe_view, aten.expand.default)
_SAME_IF_BY_ONE = (aten.div.Scalar, aten.div.Tensor, aten.mul.Scalar, aten.mul.Tensor)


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


def _input_that_equals(node: Node) -> Node | None:
    source: Any = node.args[0] if node.args else None
    if node.target in _SAME:
        return source
    if node.target is aten.neg.default and source.target is aten.neg.default:
        return source.args[0]
    by_one = node.target in _SAME_IF_BY_ONE and node.args[1] == 1
    is_copy = node.target is aten.clone.default and not node.kwargs
    if by_one or is_copy or node.target in _SAME_IF_SHAPED_ALIKE:
        before, after = (
            each.meta.get("val") if isinstance(each, Node) else None for each in (source, node)
        )
        if (
            before is not None
            and after is not None
            and (before.shape, before.dtype) == (after.shape, after.dtype)
            and not (is_copy and before.stride() != after.stride())
        ):
            return source
    return None
