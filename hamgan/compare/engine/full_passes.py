"""Compiled full passes, for the refreshes of an ensemble's seeds."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hamgan.compare.engine.batched_step import compiled, reading
from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.native.program import Unsupported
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

    def field_for(self, field: Field, tensors: Sequence[Tensor]) -> Field:
        """A field like this one that uses them, on its data's tensors."""
        data = field.data
        if data.size > MOST_CHUNKS * data.chunk_size:
            return field
        fixed = [tensor.contiguous() for tensor in (*field.step.buffers.values(), *tensors)]

        def run(name: str, x: Tensor) -> Sequence[Tensor]:
            # A copy, as compiled code expects aligned memory.
            inputs = [x.clone(memory_format=torch.contiguous_format), *fixed]
            if name not in self._graphs:
                self._compile(name, field, inputs)
            return self._graphs[name](*inputs)

        return _CompiledField(field, run)

    def _compile(self, name: str, field: Field, inputs: list[Tensor]) -> None:
        def flat(x: Tensor, *rest: Tensor) -> Sequence[Tensor]:
            count = len(field.step.buffers)
            buffers = dict(zip(field.step.buffers, rest[:count], strict=True))
            result = getattr(reading(field, buffers, rest[count:], traced=True), name)(x)
            return [result] if isinstance(result, Tensor) else result

        began = time.process_time()
        graph = trace(flat, inputs, field.game)
        try:
            self._graphs[name] = NativeLoop(graph, inputs).once
        except Unsupported:
            self._graphs[name] = compiled(graph_key(graph, inputs), lambda: graph, inputs) or graph
        self.seconds += time.process_time() - began


class _CompiledField(Field):
    def __init__(self, field: Field, run: Callable[[str, Tensor], Sequence[Tensor]]) -> None:
        vars(self).update(vars(field))
        self._run = run

    def full_xi(self, x: Tensor) -> Tensor:
        self.step.cost += self.data.size
        return self._run("full_xi", x)[0]

    def full_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.step.cost += 2 * self.data.size
        xi, gradient = self._run("full_gradient", x)
        return xi, gradient
