"""Compiled full passes, for the refreshes of an ensemble's seeds."""

import time
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from hamgan.compare.batched_step import compiled, holding
from hamgan.compiling.tracing import MOST_CHUNKS, graph_key, trace
from hamgan.core.field import Field


class CompiledPasses:
    """Each kind of pass is compiled when it is first needed, once for all seeds.

    Attributes:
        seconds: The processor time that this has taken.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._graphs: dict[str, Any] = {}

    def serve(self, field: Field, tensors: Sequence[Tensor]) -> None:
        """Make `field` use them, on its data's tensors."""
        data, eager = field.data, field.fresh(field.buffers)
        if data.size > MOST_CHUNKS * data.chunk_size:
            return
        fixed = [tensor.contiguous() for tensor in (*field.buffers.values(), *tensors)]

        def call(name: str, passes: int, x: Tensor) -> Sequence[Tensor]:
            inputs = [x.clone(), *fixed]  # a copy, as compiled code expects aligned memory
            if name not in self._graphs:
                self._compile(name, eager, inputs)
            field.cost += passes * data.size
            return self._graphs[name](*inputs)

        served: Any = field
        served.full_xi = lambda x: call("full_xi", 1, x)[0]
        served.full_gradient = lambda x: tuple(call("full_gradient", 2, x))

    def _compile(self, name: str, field: Field, inputs: list[Tensor]) -> None:
        def flat(x: Tensor, *rest: Tensor) -> Sequence[Tensor]:
            count = len(field.buffers)
            buffers = dict(zip(field.buffers, rest[:count], strict=True))
            result = getattr(holding(field, buffers, rest[count:]), name)(x)
            return [result] if isinstance(result, Tensor) else result

        began = time.process_time()
        graph = trace(flat, inputs, field.game)
        self._graphs[name] = compiled(graph_key(graph, inputs), lambda: graph, inputs) or graph
        self.seconds += time.process_time() - began
