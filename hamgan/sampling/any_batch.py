"""Exports a module for any batch size, also one that calls `len` on its inputs."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx import GraphModule, Node
from torch.fx.node import map_aggregate


def export_for_any_batch(module: nn.Module, inputs: Sequence[Tensor]) -> ExportedProgram:
    """`len` gives an int, which fixes the batch size in torch's usual export."""
    shapes = [{0: Dim("batch")}] * len(inputs)
    export = partial(torch.export.export, args=tuple(inputs), dynamic_shapes=shapes)
    try:
        return export(module)
    except Exception as error:
        with suppress(Exception):
            try:
                return export(module, strict=True)  # It keeps len symbolic, but knows less Python.
            except Exception as strict_error:
                if fixes_batch_size(error) and not fixes_batch_size(strict_error):
                    return export(_with_symbolic_sizes(module, inputs))
        raise


def fixes_batch_size(error: BaseException) -> bool:
    return "Constraints violated" in str(error)


def _with_symbolic_sizes(module: nn.Module, inputs: Sequence[Tensor]) -> GraphModule:
    """The graphs for two fixed batch sizes show which numbers depend on the size, and how."""
    size = len(inputs[0])
    graph, smaller = (
        torch.export.export(module, tuple(x[:n].clone() for x in inputs)).module(check_guards=False)
        for n in (size, size - 1)
    )
    edit, first = graph.graph, graph.graph.find_nodes(op="placeholder")[0]

    def symbolic(value: Any, other: object) -> Any:
        if type(value) is not int or type(other) is not int or value == other:
            return value
        slope = value - other
        batch = edit.call_function(torch.ops.aten.sym_size.int, (first, 0))
        scaled = edit.call_function(operator.mul, (batch, slope))
        return edit.call_function(operator.add, (scaled, value - slope * size))

    def generalise(node: Node, twin: Node) -> None:
        others = iter(_flat(twin.args))
        with edit.inserting_before(node):
            node.args = map_aggregate(node.args, lambda value: symbolic(value, next(others)))

    for node, twin in list(zip(edit.nodes, smaller.graph.nodes, strict=True)):
        generalise(node, twin)
    return GraphModule(graph, edit)


def _flat(arguments: tuple) -> list[object]:
    found: list = []
    map_aggregate(arguments, found.append)
    return found
