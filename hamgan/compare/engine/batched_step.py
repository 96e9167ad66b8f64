"""A method's step for several seeds at once, many steps to a call.

The step of one seed is traced from the same Rule and Field that `fit` uses, and mapped over seeds.
"""

import logging
import statistics
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

from hamgan.compare.engine.native.loop import Call, NativeLoop
from hamgan.compare.engine.native.program import Unsupported
from hamgan.compiling.simplify import simplify, write_out_products
from hamgan.compiling.tracing import compile_graph, graph_key, trace, trace_flat
from hamgan.core.draw import Batch, Draw, Indices
from hamgan.core.field import Field, State
from hamgan.solver.rule import Rule
from hamgan.support.errors import NotTraceable
from hamgan.support.private import while_loop

log = logging.getLogger("hamgan")

_NUMBERS_IN_A_CALL = 2000  # an operation processes this many in the time that a call takes
_WORTH_COMPILING = 5000  # steps: both compiling and a step take time in proportion to the graph
_WORTH_TRACING = 1000  # steps, from which it pays to build a native loop, or to trace vmap away

Tensors = dict[str, Tensor]
Flat = Callable[..., Sequence[Tensor]]

_compiled: dict[str, Flat | None] = {}  # a grid's settings, and groups of seeds, share their graphs
_failures: set[str] = set()


class BatchedStep:
    """Tensors are passed by name, each with a first axis for the seed.

    `carry` has x, `before` (x one step ago), any `velocity`, the state, the buffers and the data.
    `step_inputs` has the indices, the step sizes and any weights, with a leading axis for the step.

    Attributes:
        cost: The number of component gradients in one step.
    """

    def __init__(
        self, rule: Rule, field: Field, momentum: float, carry: Tensors, step_inputs: Tensors
    ) -> None:
        self._rule, self._field, self._momentum = rule, field, momentum
        examples = {name: tensor[0].clone() for name, tensor in carry.items()}
        examples |= {name: tensor[0, 0].clone() for name, tensor in step_inputs.items()}

        def flat(*tensors: Tensor) -> list[Tensor]:
            changed = self.one_seed(dict(zip(examples, tensors, strict=True)))
            self._changed = list(changed)
            return list(changed.values())

        graph = trace(flat, list(examples.values()), field.game)
        self._names = _drop_unused_inputs(graph, list(examples))
        self._graph = graph
        self._mapped: GraphModule | None = None
        self._per_step = [name for name in self._names if name in step_inputs]
        fixed = [n for n in self._names if n not in step_inputs and n not in self._changed]
        self._argument_names = self._changed + fixed + self._per_step
        self._loop: Flat = self._python_loop
        self._native: Call | None = None
        self.is_compiled = False

    def one_seed(self, given: Tensors) -> Tensors:
        """Take one step of one seed, and return the tensors that change."""
        x, data, state = given["x"], self._field.data, with_prefix(given, "state")
        tensors, indices = list(with_prefix(given, "data").values()), given["indices"]
        field = reading(self._field, with_prefix(given, "buffer"), tensors, traced=True)
        joined = Batch([tensor[indices] for tensor in tensors], len(indices), 0)
        draw = Draw(joined, data.batch_size, data.pairs).traced(joined, given.get("weights"))
        lr = for_each_entry(given["lr"], field)
        d, new = self._rule.direction(field, x, state, draw, lr)
        if field.step.lazy_weights:
            raise NotTraceable("it has a term at some steps only")
        self.cost = field.step.cost
        changed = {f"state/{key}": new[key] for key in new if new[key] is not state[key]}
        if self._momentum:
            d = changed["velocity"] = self._momentum * given["velocity"] + d
        return {"x": x - lr * d, "before": x.clone()} | changed

    def run(self, carry: Tensors, step_inputs: Tensors, start: int, stop: int) -> None:
        """Take the steps `start` to `stop` of `step_inputs`, and update `carry`.

        After `speed_up`, only `run` may replace a tensor in either: change them in place.
        """
        if self._native is not None:
            return self._native(start, stop)
        results = self._loop(start, stop, *self._arguments(carry, step_inputs))
        carry.update(zip(self._changed, results, strict=True))

    def speed_up(
        self, carry: Tensors, step_inputs: Tensors, steps: float, compile: bool | None
    ) -> None:
        """Compile the step. With `compile=None`, do so only if that pays over this many steps."""
        if compile or (compile is None and steps >= _WORTH_TRACING):
            with suppress(Unsupported):
                self._native, self.is_compiled = self._native_loop(carry, step_inputs), True
                return
        values = [n.meta.get("val") for n in self._graph.graph.nodes if n.op == "call_function"]
        sizes = [len(carry["x"]) * value.numel() for value in values if isinstance(value, Tensor)]
        # A timing would make this choice, and so the rounding, vary from run to run.
        work = steps * (1 + statistics.mean(sizes) / _NUMBERS_IN_A_CALL)
        if compile or (compile is None and work >= _WORTH_COMPILING):
            self._compile(carry, step_inputs)
        if not self.is_compiled and steps >= _WORTH_TRACING:
            first = carry | {name: table[0] for name, table in step_inputs.items()}
            examples = [first[name].clone() for name in self._names]
            self._mapped = simplify(trace_flat(torch.vmap(self._graph), examples))

    def _native_loop(self, carry: Tensors, step_inputs: Tensors) -> Call:
        examples = [step_inputs[n][0, 0] if n in step_inputs else carry[n][0] for n in self._names]
        loop = NativeLoop(self._graph, examples, [self._names.index(n) for n in self._per_step])
        return loop.on([(carry | step_inputs)[name] for name in self._names + self._changed])

    def _compile(self, carry: Tensors, step_inputs: Tensors) -> None:
        def body(k: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
            changing, others = rest[: len(self._changed)], rest[len(self._changed) + 1 :]
            results = self._step(torch.vmap(self._graph), changing, others, k)
            return k + 1, *(result.contiguous() for result in results)

        def loop(start: Tensor, stop: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
            count = len(self._changed)
            changing: Any = (start, *tensors[:count])
            others: Any = (stop, *tensors[count:])
            return while_loop(lambda k, *rest: k < rest[count], body, changing, others)[1:]

        write_out_products(self._graph)
        examples = [torch.tensor(0), torch.tensor(1), *self._arguments(carry, step_inputs)]
        key = graph_key(self._graph, examples, self._names, self._changed)
        run = compiled(key, lambda: trace_flat(loop, examples), examples)
        if run is not None:
            bounds = torch.zeros(2, 8, dtype=torch.int64)  # rows, to keep both aligned
            first, last, writable = bounds[0, 0], bounds[1, 0], bounds.numpy()

            def call(start: int, stop: int, *tensors: Tensor) -> Sequence[Tensor]:
                writable[0, 0], writable[1, 0] = start, stop
                return run(first, last, *tensors)

            self._loop, self.is_compiled = call, True

    def _arguments(self, carry: Tensors, step_inputs: Tensors) -> list[Tensor]:
        tensors = carry | step_inputs
        return [tensors[name] for name in self._argument_names]

    def _step(
        self, mapped: Flat, changing: Sequence[Tensor], others: Sequence[Tensor], k: Tensor | int
    ) -> Sequence[Tensor]:
        given = dict(zip(self._argument_names, [*changing, *others], strict=True))
        for name in self._per_step:
            table = given[name]
            given[name] = table[k] if isinstance(k, int) else table.index_select(0, k.view(1))[0]
        return mapped(*(given[name] for name in self._names))

    def _python_loop(self, start: int, stop: int, *tensors: Tensor) -> Sequence[Tensor]:
        count, mapped = len(self._changed), self._mapped or torch.vmap(self._graph)
        changing: Sequence[Tensor] = tensors[:count]
        with torch.inference_mode():
            for k in range(start, stop):
                changing = self._step(mapped, changing, tensors[count:], k)
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in changing]


def compiled(
    key: str, make_graph: Callable[[], GraphModule], examples: Sequence[Tensor]
) -> Flat | None:
    """Return the compiled graph. If compiling fails, warn once and return None."""
    if key not in _compiled:
        try:
            # Inductor does not cache a while_loop unless it is told what tells two bodies apart.
            cacheable = {"torch.ops.higher_order.while_loop": key}
            _compiled[key] = compile_graph(
                make_graph(), examples, unsafe_marked_cacheable_functions=cacheable
            )
        except NotTraceable as error:
            _compiled[key] = None
            if (reason := str(error)) not in _failures:
                _failures.add(reason)
                log.warning(f"Running batched but not compiled: {reason}.")
    return _compiled[key]


def reading(
    field: Field, buffers: Tensors, tensors: Sequence[Tensor], traced: bool = False
) -> Field:
    """A copy of `field` whose full passes read these tensors."""

    def chunks(_: Field, subset: Indices | None) -> Iterable[Batch]:
        if subset is not None:
            return field.chunks(subset)
        return Batch(list(tensors), field.data.size, 0).split(field.data.chunk_size)

    return field.fresh(buffers, chunks, traced)


def for_each_entry(lr: Tensor, field: Field) -> Tensor:
    """Expand one step size for each player to one for each entry of x. A scalar is kept."""
    sizes = field.layout.player_sizes
    return torch.cat([lr[k].expand(size) for k, size in enumerate(sizes)]) if lr.ndim else lr


def with_prefix(tensors: Tensors, kind: str) -> State:
    prefix = f"{kind}/"
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _drop_unused_inputs(graph: GraphModule, names: list[str]) -> list[str]:
    """Remove unused inputs, so that methods which differ only in their events share a graph."""
    used = []
    for name, node in zip(names, graph.graph.find_nodes(op="placeholder"), strict=True):
        if node.users:
            used.append(name)
        else:
            graph.graph.erase_node(node)
    graph.graph.set_codegen(torch.fx.graph.CodeGen())
    graph.recompile()
    return used
