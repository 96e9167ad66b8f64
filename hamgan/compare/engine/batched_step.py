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

_NUMBERS_IN_A_CALL = 2000  # that an operation gets through in the time it takes to call it
_WORTH_COMPILING = 5000  # steps: both compiling and a step take time in proportion to the graph
_WORTH_TRACING = 1000  # steps, from which it pays to build a native loop, or to trace vmap away

_compiled: dict[str, Any] = {}  # the settings of a grid, and groups of seeds, share their graphs
_failures: set[str] = set()


class BatchedStep:
    """Tensors are passed by name, each with a first axis for the seed.

    `held` has x, `before` (x one step ago), any `velocity`, the state, the buffers and the data.
    `drawn` has the indices, the step sizes and any weights, with an axis in front for the step.

    Attributes:
        cost: Component gradients in one step.
    """

    def __init__(
        self,
        rule: Rule,
        field: Field,
        momentum: float,
        held: dict[str, Tensor],
        drawn: dict[str, Tensor],
    ) -> None:
        self._rule, self._field, self._momentum = rule, field, momentum
        examples = {name: tensor[0].clone() for name, tensor in held.items()}
        examples |= {name: tensor[0, 0].clone() for name, tensor in drawn.items()}

        def flat(*tensors: Tensor) -> list[Tensor]:
            changed = self.one_seed(dict(zip(examples, tensors, strict=True)))
            self._changed = list(changed)
            return list(changed.values())

        graph = trace(flat, list(examples.values()), field.game)
        self._names = _drop_unused_inputs(graph, list(examples))
        self._graph = graph
        self._mapped: GraphModule | None = None
        self._drawn = [name for name in self._names if name in drawn]
        self._fixed = [n for n in self._names if n not in drawn and n not in self._changed]
        self._loop: Callable[..., Sequence[Tensor]] = self._python_loop
        self._native: Call | None = None
        self.is_compiled = False

    def one_seed(self, given: dict[str, Tensor]) -> dict[str, Tensor]:
        """What changes in one step."""
        x, data, state = given["x"], self._field.data, named(given, "state")
        tensors, indices = list(named(given, "data").values()), given["indices"]
        field = reading(self._field, named(given, "buffer"), tensors, traced=True)
        joined = Batch([tensor[indices] for tensor in tensors], len(indices), 0)
        draw = Draw(joined, data.batch_size, data.pairs).traced(joined, given.get("weights"))
        lr = for_each_entry(given["lr"], field)
        d, new = self._rule.direction(field, x, state, draw, lr)
        if field.timing.asked:
            raise NotTraceable("it has a term at some steps only")
        self.cost = field.cost
        changed = {f"state/{key}": new[key] for key in new if new[key] is not state[key]}
        if self._momentum:
            d = changed["velocity"] = self._momentum * given["velocity"] + d
        return {"x": x - lr * d, "before": x.clone()} | changed

    def run(self, held: dict[str, Tensor], drawn: dict[str, Tensor], start: int, stop: int) -> None:
        """Take the steps `start` to `stop` of `drawn`, and update `held`.

        After `speed_up`, only `run` may replace a tensor in either: change them in place.
        """
        if self._native is not None:
            return self._native(start, stop)
        results = self._loop(start, stop, *self._arguments(held, drawn))
        held.update(zip(self._changed, results, strict=True))

    def speed_up(
        self, held: dict[str, Tensor], drawn: dict[str, Tensor], steps: float, compile: bool | None
    ) -> None:
        """Compile, or with None do so only if these many steps would gain by it."""
        if compile or (compile is None and steps >= _WORTH_TRACING):
            with suppress(Unsupported):
                self._native, self.is_compiled = self._native_loop(held, drawn), True
                return
        values = [n.meta.get("val") for n in self._graph.graph.nodes if n.op == "call_function"]
        sizes = [len(held["x"]) * value.numel() for value in values if isinstance(value, Tensor)]
        # From sizes, not from a timing, which would make the choice and so the rounding vary.
        work = steps * (1 + statistics.mean(sizes) / _NUMBERS_IN_A_CALL)
        if compile or (compile is None and work >= _WORTH_COMPILING):
            self._compile(held, drawn)
        if not self.is_compiled and steps >= _WORTH_TRACING:
            examples = [
                (held | {k: v[0] for k, v in drawn.items()})[n].clone() for n in self._names
            ]
            self._mapped = simplify(trace_flat(torch.vmap(self._graph), examples))

    def _native_loop(self, held: dict[str, Tensor], drawn: dict[str, Tensor]) -> Call:
        examples = [drawn[name][0, 0] if name in drawn else held[name][0] for name in self._names]
        loop = NativeLoop(self._graph, examples, [self._names.index(name) for name in self._drawn])
        return loop.on([(held | drawn)[name] for name in self._names + self._changed])

    def _compile(self, held: dict[str, Tensor], drawn: dict[str, Tensor]) -> None:
        def body(k: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
            carried, others = rest[: len(self._changed)], rest[len(self._changed) + 1 :]
            results = self._step(torch.vmap(self._graph), carried, others, k)
            return k + 1, *(result.contiguous() for result in results)

        def loop(start: Tensor, stop: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
            count = len(self._changed)
            carried: Any = (start, *tensors[:count])
            others: Any = (stop, *tensors[count:])
            return while_loop(lambda k, *rest: k < rest[count], body, carried, others)[1:]

        write_out_products(self._graph)
        examples = [torch.tensor(0), torch.tensor(1), *self._arguments(held, drawn)]
        key = graph_key(self._graph, examples, self._names, self._changed)
        run = compiled(key, lambda: trace_flat(loop, examples), examples)
        if run is not None:
            bounds = torch.zeros(2, 8, dtype=torch.int64)  # rows, to keep both aligned
            first, last, writable = bounds[0, 0], bounds[1, 0], bounds.numpy()

            def call(start: int, stop: int, *tensors: Tensor) -> Sequence[Tensor]:
                writable[0, 0], writable[1, 0] = start, stop
                return run(first, last, *tensors)

            self._loop, self.is_compiled = call, True

    def _arguments(self, held: dict[str, Tensor], drawn: dict[str, Tensor]) -> list[Tensor]:
        return [held[name] for name in self._changed + self._fixed] + [
            drawn[n] for n in self._drawn
        ]

    def _step(
        self, mapped: Any, carried: Sequence[Tensor], others: Sequence[Tensor], k: Tensor | int
    ) -> Sequence[Tensor]:
        given = dict(
            zip(self._changed + self._fixed + self._drawn, [*carried, *others], strict=True)
        )
        for name in self._drawn:
            table = given[name]
            given[name] = table[k] if isinstance(k, int) else table.index_select(0, k.view(1))[0]
        return mapped(*(given[name] for name in self._names))

    def _python_loop(self, start: int, stop: int, *tensors: Tensor) -> Sequence[Tensor]:
        count, mapped = len(self._changed), self._mapped or torch.vmap(self._graph)
        carried: Sequence[Tensor] = tensors[:count]
        with torch.inference_mode():
            for k in range(start, stop):
                carried = self._step(mapped, carried, tensors[count:], k)
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in carried]


def compiled(key: str, make_graph: Callable[[], GraphModule], examples: Sequence[Tensor]) -> Any:
    """The compiled graph; or None where that fails, which is said once."""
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
    field: Field, buffers: dict[str, Tensor], tensors: Sequence[Tensor], traced: bool = False
) -> Field:
    """A copy of `field` whose full passes read these tensors."""

    def chunks(_: Field, subset: Indices | None) -> Iterable[Batch]:
        if subset is not None:
            return field.chunks(subset)
        return Batch(list(tensors), field.data.size, 0).split(field.data.chunk_size)

    return field.fresh(buffers, chunks, traced)


def for_each_entry(lr: Tensor, field: Field) -> Tensor:
    """From one step size, or one for each player, to what x can be multiplied by."""
    sizes = field.layout.player_sizes
    return torch.cat([lr[k].expand(size) for k, size in enumerate(sizes)]) if lr.ndim else lr


def named(tensors: dict[str, Tensor], kind: str) -> State:
    prefix = f"{kind}/"
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _drop_unused_inputs(graph: GraphModule, names: list[str]) -> list[str]:
    """So that methods which differ only in their events share a graph."""
    used = []
    for name, node in zip(names, graph.graph.find_nodes(op="placeholder"), strict=True):
        if node.users:
            used.append(name)
        else:
            graph.graph.erase_node(node)
    graph.graph.set_codegen(torch.fx.graph.CodeGen())
    graph.recompile()
    return used
