"""Translates a flat graph to the source of a C++ loop over seeds and steps."""

import inspect
import operator
from collections.abc import Collection
from typing import Any, cast

import torch
from torch import Tensor
from torch.fx import GraphModule, Node, map_arg

from hamgan.compare.engine.native.operations import (
    COMPARISONS,
    FROM_LIBRARY,
    HELPERS,
    VIEWS,
    Operations,
)
from hamgan.compare.engine.native.program import Array, Program, Unsupported, in_memory, literal

_TYPES = {torch.float64: ("double", ""), torch.float32: ("float", "f")}
_MOST_NODES = 3000
_MOST_CONSTANTS = 10_000  # the entries of one constant, which are written into the source

# glibc has had SIMD forms of all of these since 2.35. It declares them only for -ffast-math.
_PRELUDE = """
#include <limits.h>
#define PURE __attribute__((const))
#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#if __GLIBC_PREREQ(2, 35)
#undef PURE
#define PURE __attribute__((const, simd("notinbranch")))
#endif
#endif
static_assert(sizeof(long) == 8, "indices are int64");
"""


def inputs_of(graph: GraphModule) -> list[Tensor]:
    """Return fake tensors with the shapes and dtypes of the graph's inputs."""
    return [node.meta["val"] for node in graph.graph.find_nodes(op="placeholder")]


def outputs_of(graph: GraphModule) -> list[Tensor]:
    return [node.meta["val"] for node in _results(graph)]


def _results(graph: GraphModule) -> list[Node]:
    return cast(list[Node], graph.graph.output_node().args[0])


def source(graph: GraphModule, per_step: Collection[int]) -> str:
    """Return the source of `int run(void **tensors, long seeds, long start, long stop)`.

    The tensors are the graph's inputs and then its outputs, which may be inputs too. Each has a
    first axis for the seed, and the inputs at `per_step` one before that for the step. The
    function returns 1 if an index is out of range.
    """
    inputs, outputs = inputs_of(graph), outputs_of(graph)
    dtype = outputs[0].dtype
    if dtype not in _TYPES or len(graph.graph.nodes) > _MOST_NODES:
        raise Unsupported("this type, or so long a graph")
    if any(each.dtype not in (dtype, torch.int64) for each in inputs):
        raise Unsupported("inputs of several types")
    if any(each.dtype != dtype for each in outputs):
        raise Unsupported("outputs of several types")
    real, suffix = _TYPES[dtype]
    lines = [_PRELUDE, f"typedef {real} real;"]
    for name in FROM_LIBRARY:
        lines.append(f'extern "C" PURE real {name}{suffix}(real) noexcept;')
        lines.append(f"#define real_{name} {name}{suffix}")
    lines += [
        f"#define real_sqrt __builtin_sqrt{suffix}",
        f"#define real_abs __builtin_fabs{suffix}",
    ]
    parameters, arguments = [], []
    for k, each in enumerate(inputs):
        kind = "real" if each.dtype == dtype else "long"
        row = "k * seeds + seed" if k in per_step else "seed"
        parameters.append(f"const {kind} *__restrict in{k}")
        arguments.append(f"({kind} *)tensors[{k}] + ({row}) * {each.numel()}")
    copies = []
    for k, each in enumerate(outputs):
        lines.append(f"alignas(64) static real out{k}[{each.numel()}];")
        target = f"(real *)tensors[{len(inputs) + k}] + seed * {each.numel()}"
        copies.append(f"__builtin_memcpy({target}, out{k}, sizeof out{k});")
    return "\n".join(
        [
            *lines,
            HELPERS,
            f"static int step({', '.join(parameters)}) {{",
            "long outside = 0;",
            _body(graph, dtype),
            "return 0; }",
            'extern "C" int run(void **tensors, long seeds, long start, long stop) {',
            "for (long seed = 0; seed < seeds; ++seed) for (long k = start; k < stop; ++k) {",
            f"if (step({', '.join(arguments)})) return 1;",
            *copies,
            "} return 0; }",
        ]
    )


def _body(graph: GraphModule, dtype: torch.dtype) -> str:
    program, values = Program(), dict[Node, Any]()
    for k, node in enumerate(graph.graph.find_nodes(op="placeholder")):
        values[node] = in_memory(f"in{k}", node.meta["val"].shape)
    for node in graph.graph.nodes:
        if node.op == "get_attr":
            values[node] = _constant(program, operator.attrgetter(node.target)(graph), dtype)
        elif node.op == "call_function":
            _check_types(node, dtype)
            value = _translated(program, node, *map_arg((node.args, node.kwargs), values.get))
            is_kept = isinstance(value, Array) and _is_read_often(node)
            values[node] = program.reusable(value) if is_kept else value
    for k, node in enumerate(_results(graph)):
        program.assign(in_memory(f"out{k}", values[node].shape), values[node])
    return program.text()


def _translated(program: Program, node: Node, args: Any, kwargs: Any) -> Any:
    if node.target is operator.getitem:
        return args[0][args[1]]
    operations = Operations(program, getattr(node.meta.get("val"), "shape", ()))
    try:
        operation = getattr(operations, _name(node))
        inspect.signature(operation).bind(*args, **kwargs)
    except (AttributeError, TypeError) as error:
        raise Unsupported(str(node.target)) from error
    return operation(*args, **kwargs)


def _name(node: Node) -> str:
    library, _, rest = str(node.target).partition(".")
    return rest.partition(".")[0] if library == "aten" else ""


def _check_types(node: Node, dtype: torch.dtype) -> None:
    """Allow integers only as indices, and booleans only as the results of comparisons."""
    name, result = _name(node), node.meta.get("val")
    given = [each.meta["val"] for each in node.all_input_nodes]
    kinds = [each.dtype for each in given if isinstance(each, Tensor)]
    if name == "index":
        is_plain = kinds == [dtype, torch.int64]
    elif not isinstance(result, Tensor):
        is_plain = all(kind == dtype for kind in kinds)
    elif name in VIEWS:
        is_plain = kinds == [result.dtype]
    else:
        expected = torch.bool if name in COMPARISONS else dtype
        is_plain = {*kinds} <= {dtype, torch.bool} and result.dtype == expected
    if not is_plain or (isinstance(result, Tensor) and not result.numel()):
        raise Unsupported(f"the types or sizes in {node.target}")


def _is_read_often(node: Node) -> bool:
    """Return whether several operations read the node, or one that broadcasts it."""
    if not node.users:
        return False
    first, *others = node.users
    result = first.meta.get("val")
    return bool(others) or (
        isinstance(result, Tensor) and result.numel() > node.meta["val"].numel()
    )


def _constant(program: Program, tensor: Any, dtype: torch.dtype) -> Array:
    if getattr(tensor, "dtype", None) != dtype or not 0 < tensor.numel() <= _MOST_CONSTANTS:
        raise Unsupported("this constant")
    name = f"constant{len(program.statements)}"
    numbers = ", ".join(map(literal, tensor.flatten().tolist()))
    program.statements.append(f"static const real {name}[] = {{{numbers}}};")
    return in_memory(name, tensor.shape)
