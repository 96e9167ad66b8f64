"""Translates a run's graphs to the source of a C++ loop over its steps."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hamgan.compare.engine.graph import Graph, Node, Tensors, mapped
from hamgan.compare.engine.native.array import C_TYPES, Array, narrowed, spliced
from hamgan.compare.engine.native.operations import COMPARISONS, POINTWISE, Operations
from hamgan.compare.engine.native.program import FAILED, Program, Unsupported
from hamgan.compare.engine.recording import record
from hamgan.support import private

_MOST_CALLS = 20_000  # The compiler would take minutes.
_DEEPEST = 6  # decompositions inside each other
_ON_ANY_TYPE = (*COMPARISONS, "isnan", "logical_not", "logical_and", "logical_or")
_UNSTABLE_SORT = torch.ops.aten.sort.default
_PARAMETERS = "void **tensors, double *numbers, int (*call)(long, void **)"
_ARGUMENTS = "tensors, numbers, call"


class Source:
    """The source of `long run(tensors, numbers, call, bool *due, long start, long stop)`.

    It takes each step, then the events that `due` marks, and returns as a `Loop` does, or FAILED.

    Args:
        stages: The step, and then the events. For one that is no graph it calls `call(-stage)`.
        carry: Tensors like those that the stages change.
        tables: The inputs that have a first axis for the step.

    Attributes:
        names: Of the `tensors`, in order.
        constants: Those of them that decompositions have brought.
        torch_calls: What `call(k, arrays)` must compute, with its arguments and then its results.
    """

    def __init__(
        self, stages: Sequence[Callable[[Tensors], Tensors]], carry: Tensors, tables: Tensors
    ) -> None:
        self.names = [*carry, *tables]
        self.constants: Tensors = {}
        self.torch_calls: list[Node] = []
        self._tables, self._program = tables, Program()
        self.numbers = self._program.numbers
        bodies = [
            self._body(stage)
            if isinstance(stage, Graph)
            else f"if (call({-k}, 0)) return {FAILED};"
            for k, stage in enumerate(stages)
        ]
        due = ["true", *(f"due[k * {len(stages) - 1} + {k}]" for k in range(len(stages) - 1))]
        x, loss = (f"((real *)tensors[{self.names.index(name)}])" for name in ("x", "loss"))
        self.text = "\n".join(
            [
                Path(__file__).with_name("prelude.h").read_text(encoding="utf-8"),
                f"typedef {C_TYPES[carry['x'].dtype]} real;",
                *(text.replace("NAME", name) for text, name in self._program.definitions.items()),
                *(
                    f"static NOINLINE long stage{k}({_PARAMETERS}, long k) {{\n{body}\nreturn 0; }}"
                    for k, body in enumerate(bodies)
                ),
                f'extern "C" long run({_PARAMETERS}, bool *due, long start, long stop) {{',
                "for (long k = start; k < stop; ++k) {",
                *(
                    f"if ({test} && stage{k}({_ARGUMENTS}, k)) return {FAILED};"
                    for k, test in enumerate(due)
                ),
                "real sum = 0;\n#pragma omp simd reduction(+:sum)",
                f"for (long i = 0; i < {carry['x'].numel()}; ++i) sum += {x}[i];",
                f"if (sum - sum != {loss}[0] - {loss}[0]) return k;  // One of them is not finite.",
                "} return stop; }",
            ]
        )

    def _body(self, graph: Graph) -> str:
        if len(graph.calls) > _MOST_CALLS:
            raise Unsupported("its step has too many operations")
        program, self._pointers = self._program, dict[str, str]()
        inputs = {name: self._given(name, node.value) for name, node in graph.inputs.items()}
        results = self._translated(graph, inputs)
        # No input may be overwritten until all the results are there.
        for name, array in results.items():
            if not (array.memory and array.memory[0].startswith("a")):
                results[name] = program.stored(array)
        for name, array in results.items():
            kind = torch.uint8 if array.dtype == torch.bool else array.dtype
            program.assign(self._given(name, graph.outputs[name].value.to(kind)), array)
        return "\n".join([*self._pointers.values(), program.finish()])

    def _given(self, name: str, like: Tensor) -> Array:
        _check_types([like])
        self.names += [] if name in self.names else [name]
        k, kind = (
            self.names.index(name),
            "byte" if like.dtype == torch.bool else C_TYPES[like.dtype],
        )
        row = f" + k * {like.numel()}" if name in self._tables else ""
        self._pointers[name] = f"{kind} *in{k} = ({kind} *)tensors[{k}]{row};"
        return self._program.given(k, like.shape, like.dtype)

    def _translated(
        self, graph: Graph, inputs: dict[str, Array], depth: int = 0
    ) -> dict[str, Array]:
        values: dict[Node, Any] = {node: inputs[name] for name, node in graph.inputs.items()}
        readers = Counter(source for call in graph.calls for source in call.sources())
        readers.update(graph.outputs.values())
        for call in graph.calls:
            value = self._call(call, *call.arguments(values.__getitem__), depth)
            if call.op is operator.getitem and call.args[1] and call.args[0].op is _UNSTABLE_SORT:
                self._break_ties(call.args[0], values)
            is_shared = isinstance(value, Array) and readers[call] > 1
            values[call] = self._program.reusable(value) if is_shared else value
        return {name: values[node] for name, node in graph.outputs.items()}

    def _call(self, call: Node, args: Any, kwargs: Any, depth: int) -> Any:
        if call.op is operator.getitem:
            return args[0][args[1]]
        _check_types(results := results_of(call))
        if results and (operation := _operation(self._program, call, results[0])):
            try:
                return operation(*args, **kwargs)
            except (Unsupported, TypeError, IndexError, ZeroDivisionError):
                pass  # It does not take these arguments, or a tensor with no axis.
        elif decomposed := _decomposed(call, f"decomposed/{len(self.constants)}", depth):
            self.constants |= decomposed.constants
            inputs = {
                name: self._given(name, value) for name, value in decomposed.constants.items()
            }
            given: list[Array] = []
            mapped(Array, lambda array: given.append(self._program.reusable(array)), args, kwargs)
            inputs |= {f"argument/{k}": array for k, array in enumerate(given)}
            return _like(call.value, [*self._translated(decomposed, inputs, depth + 1).values()])
        arrays = [self._program.new(each.shape, each.dtype) for each in results]
        self._through_torch(call, args, kwargs, arrays)
        return _like(call.value, arrays)

    def _break_ties(self, sort: Node, values: dict[Node, Any]) -> None:
        """Only torch knows the order that it gives equal entries, and a gradient depends on it."""
        (args, kwargs), results = sort.arguments(values.__getitem__), values[sort]
        dim = args[1] if len(args) > 1 else -1
        one, other = (narrowed(results[0], dim, k, results[0].shape[dim] - 1) for k in (0, 1))
        ties = self._program.failures(spliced("({0} < {1}) | ({0} > {1})", torch.bool, one, other))
        self._through_torch(sort, args, kwargs, results, only_if=ties)

    def _through_torch(
        self, call: Node, args: Any, kwargs: Any, results: list[Array], only_if: str = "true"
    ) -> None:
        program, given = self._program, list[Array]()
        mapped(Array, lambda array: given.append(program.contiguous(array)), args, kwargs)
        names = ", ".join(array.memory[0] for array in given + results)  # type: ignore[index]
        test = f"if ({only_if} && call({len(self.torch_calls)}, arrays)) return {FAILED};"
        program.statements.append(f"{{ void *arrays[] = {{{names}}}; {test} }}")
        self.torch_calls.append(call)


def results_of(call: Node) -> list[Tensor]:
    return tensors_in(call.value)


def tensors_in(value: Any) -> list[Tensor]:
    return [
        each for each in (value if isinstance(value, list | tuple) else [value]) if each is not None
    ]


def _like(value: Any, arrays: list[Array]) -> Any:
    """The arrays, in the places of the tensors that an operation gave."""
    waiting = iter(arrays)
    if isinstance(value, list | tuple):
        return [None if each is None else next(waiting) for each in value]
    return next(waiting, None)


def _check_types(tensors: list[Tensor]) -> None:
    for tensor in tensors:
        if tensor.dtype not in C_TYPES or not tensor.is_cpu:
            raise Unsupported(f"it has tensors of {tensor.dtype} on the device {tensor.device}")


def _operation(program: Program, call: Node, result: Tensor) -> Callable[..., Any] | None:
    """Its entry in the table."""
    if call.op.namespace != "aten":
        return None
    name, operations = call.op.overloadpacket.__name__, Operations(program, result)

    def pointwise(*args: Any, **kwargs: Any) -> Array:
        schema = private.schema(call.op).arguments[len(args) :]
        kind = None
        if name in _ON_ANY_TYPE:
            given = call.arguments(lambda source: source.value)[0]
            kind = torch.result_type(given[0], given[-1])
        rest = (kwargs.get(each.name, each.default_value) for each in schema)
        return operations.pointwise(POINTWISE[name], *args, *rest, kind=kind)

    def view(array: Array, *args: Any, **kwargs: Any) -> Any:
        if array.dtype != result.dtype or name == "view":
            raise Unsupported("a view as another type")
        if isinstance(call.value, Tensor):
            return array.viewed(lambda each: call.op(each, *args, **kwargs))
        whole = program.reusable(array)
        parts = range(len(call.value))
        return [whole.viewed(lambda each, k=k: call.op(each, *args, **kwargs)[k]) for k in parts]  # type: ignore[misc]

    if name in POINTWISE:
        return pointwise
    return getattr(operations, name, view if call.op.is_view else None)


def _decomposed(call: Node, prefix: str, depth: int) -> Graph | None:
    """The call in simpler operations, if torch has such a form and all of it is in the table."""
    if (
        depth >= _DEEPEST
        or not results_of(call)
        or not (function := private.decomposition(call.op))
    ):
        return None

    def apply(given: Tensors) -> Tensors:
        waiting = iter(given.values())
        args, kwargs = call.arguments(lambda _: next(waiting))
        return {f"result/{k}": each for k, each in enumerate(tensors_in(function(*args, **kwargs)))}

    inputs = {f"argument/{k}": source.value for k, source in enumerate(call.sources())}
    try:
        graph = record(apply, inputs, prefix)
    except Exception:  # It reads a value, or has no form for these arguments.
        return None
    kinds = [(each.shape, each.dtype) for each in results_of(call)]
    is_alike = kinds == [(node.value.shape, node.value.dtype) for node in graph.outputs.values()]
    return graph if is_alike and all(_is_native(each, depth + 1) for each in graph.calls) else None


def _is_native(call: Node, depth: int) -> bool:
    if call.op is operator.getitem:
        return True
    results = results_of(call)
    if not results or any(each.dtype not in C_TYPES for each in results):
        return False
    return bool(_operation(Program(), call, results[0]) or _decomposed(call, "", depth))
