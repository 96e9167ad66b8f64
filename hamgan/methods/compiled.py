"""A rule as one compiled graph, both backward passes included."""

import logging
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hamgan.compiling.tracing import MOST_CHUNKS, NotTraceable, compile_graph, trace
from hamgan.core.draw import Batch, Draw, columns, map_columns
from hamgan.core.field import Field
from hamgan.core.first_pass import describe_failure
from hamgan.methods.rule import Rule, State

log = logging.getLogger("hamgan")

_RECHECK_EVERY = 250  # steps


class CompiledRule:
    """Stands in for a Rule. Where compiling cannot work it says so, once, and runs eagerly."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.eager = False
        self._run: Any = None

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        if not self.eager:
            try:
                return self._direction(field, x, state, draw, lr)
            except Exception as error:  # inductor's failures share no narrower class
                self.eager = True
                log.warning(f"Running eagerly, as the method cannot be compiled: {explain(error)}.")
        return self.rule.direction(field, x, state, draw, lr)

    def _direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        weights = [] if draw.weights is None else [draw.weights]
        inputs = [x, lr, *state.values(), *field.buffers.values(), *weights]
        inputs += columns(draw.joined.data)
        if self._run is None:
            self._compile(field, state, draw, inputs)
        if [tensor.shape for tensor in inputs] != self._shapes:
            raise NotTraceable("the shapes of its batches vary")
        d, *rest = self._run(*[tensor.contiguous() for tensor in inputs])
        outputs = iter(rest)
        changed = {key: next(outputs) for key in self._changed}
        advanced = {key: next(outputs) for key in self._advanced}
        losses = list(outputs)
        if draw.step % _RECHECK_EVERY == 1:
            self._recheck(field, x, state, draw, lr, losses)
        field.cost += self._cost
        if not field.losses:
            field.losses, field.advanced = losses, advanced
        return d, state | changed

    def _compile(self, field: Field, state: State, draw: Draw, inputs: list[Tensor]) -> None:
        if field.data.processes.count > 1:
            raise NotTraceable("its passes exchange sums between processes")
        if not all(isinstance(value, Tensor) for value in inputs):
            raise NotTraceable("its batches or its state hold more than tensors")

        def flat(x: Tensor, lr: Tensor, *tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            old = {key: next(given) for key in state}
            traced = field.fresh({key: next(given) for key in field.buffers})
            if field.data.size > MOST_CHUNKS * field.data.chunk_size:
                traced.chunks = _too_many_chunks  # type: ignore[method-assign, assignment]
            weights = None if draw.weights is None else next(given)
            joined = Batch(
                map_columns(lambda _: next(given), draw.joined.data), draw.joined.size, 0
            )
            d, new = self.rule.direction(traced, x, old, draw.traced(joined, weights), lr)
            self._changed = [key for key in new if new[key] is not old.get(key)]
            self._advanced, self._cost = list(traced.advanced), traced.cost
            return [
                d,
                *(new[key] for key in self._changed),
                *traced.advanced.values(),
                *traced.losses,
            ]

        # Copies, since one tensor given twice (w is x at first) would be traced as one input.
        examples = [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]
        self._shapes = [tensor.shape for tensor in inputs]
        graph = trace(flat, examples, field.game)
        _announce()
        self._run = compile_graph(graph, examples)

    def _recheck(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor, losses: list[Tensor]
    ) -> None:
        """A trace freezes Python values, such as a weight that a callback anneals."""
        eager = field.fresh(field.buffers)
        self.rule.direction(eager, x, state, draw, lr)
        tolerance = 1e-9 if x.dtype == torch.float64 else 1e-4
        for found, wanted in zip(losses, eager.losses, strict=True):
            if wanted.isfinite() and not torch.isclose(found, wanted, tolerance, tolerance):
                raise NotTraceable("its losses use a Python value that changes during the run")


@cache  # once in a process, which may compile many turns and runs
def _announce() -> None:
    log.info("Compiling the method; later runs reuse the result.")


def explain(error: Exception) -> str:
    return str(error) if isinstance(error, NotTraceable) else describe_failure(error)


def _too_many_chunks() -> Any:
    raise NotTraceable(f"it passes over more than {MOST_CHUNKS} chunks at each step")
