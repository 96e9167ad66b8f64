"""Traces a generator for any batch size, with only the weights that it reads."""

import operator
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram

_LARGE_BATCH = 2053


@torch.no_grad()
def traced(module: nn.Module, inputs: tuple[Tensor, ...]) -> ExportedProgram:
    shapes = [{0: Dim("batch")}] * len(inputs)
    try:
        program = torch.export.export(module, inputs, dynamic_shapes=shapes)
    except Exception:  # Python's `len` gives an int, so len(latents) fixes the batch size
        program = torch.export.export(_any_batch(module, inputs), inputs, dynamic_shapes=shapes)
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # the paths and lines of the user's own code
        # Each cast comes with a check that its input has the example's type: bytes would fail it.
        if "assert_tensor_metadata" in node.name:
            program.graph.erase_node(node)
    # The file would hold every weight of the game, and so give the discriminator away.
    specs = program.graph_signature.input_specs
    for node, spec in list(zip(program.graph.find_nodes(op="placeholder"), specs, strict=True)):
        if spec.target is not None and not node.users:
            program.graph.erase_node(node)
            specs.remove(spec)
            program.state_dict.pop(spec.target, None)
            program.constants.pop(spec.target, None)
    program.graph_module.recompile()
    return program


def _any_batch(module: nn.Module, inputs: tuple[Tensor, ...]) -> fx.GraphModule:
    """Trace at two fixed batch sizes, and make each number that differs linear in the size."""
    larger = tuple(each.new_empty(_LARGE_BATCH, *each.shape[1:]) for each in inputs)
    small, large = (
        torch.export.export(module, each).module(check_guards=False) for each in (inputs, larger)
    )
    graph, nodes, size = small.graph, list(small.graph.nodes), len(inputs[0])
    if [node.name for node in nodes] != [node.name for node in large.graph.nodes]:
        raise ValueError("its operations change with the batch size")
    placeholders = graph.find_nodes(op="placeholder")
    with graph.inserting_before(placeholders[-1].next):
        batch = graph.call_method("size", (placeholders[0], 0))
        for node, each in zip(placeholders[1:], inputs[1:], strict=True):
            graph.call_method("expand", (node, batch, *each.shape[1:]))  # ties the batch sizes

    def general(first: Any, second: Any) -> Any:
        if isinstance(first, list | tuple):
            return type(first)(general(*pair) for pair in zip(first, second, strict=True))
        if isinstance(first, dict):
            return {key: general(first[key], second[key]) for key in first}
        if not isinstance(first, int | float) or repr(first) == repr(second):
            return first
        slope, rest = divmod(second - first, _LARGE_BATCH - size)
        if rest:
            raise ValueError("it uses a number that is not linear in the batch size")
        product = graph.call_function(operator.mul, (batch, slope))
        return graph.call_function(operator.add, (product, first - slope * size))

    for node, twin in zip(nodes, large.graph.nodes, strict=True):
        with graph.inserting_before(node):
            node.args, node.kwargs = general((node.args, node.kwargs), (twin.args, twin.kwargs))
    return fx.GraphModule(small, graph)
