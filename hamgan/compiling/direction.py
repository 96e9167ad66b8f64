"""A direction as one compiled graph, both backward passes included."""

import copy
import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import nullcontext
from functools import cache

import torch
from torch import Tensor

from hamgan.compiling.convolutions import with_sub_pixel_convolutions
from hamgan.compiling.noise import Noise
from hamgan.compiling.tracing import MOST_CHUNKS, compile_graph, trace
from hamgan.core.draw import Batch, Draw, Indices, columns, map_columns
from hamgan.core.field import Field, State
from hamgan.core.passes import Step
from hamgan.support.errors import NotTraceable

log = logging.getLogger("hamgan")

Direction = Callable[[Field, Tensor, State, Draw, Tensor], tuple[Tensor, State]]
_RECHECK_EVERY = 250  # steps


class CompiledDirections:
    """Calls directions through their graphs. Where that cannot work it says so, and turns eager."""

    def __init__(self, eager: bool) -> None:
        self.eager = eager
        self._graphs: dict[Hashable, list[_Graph]] = {}

    def __call__(
        self,
        key: Hashable,
        direction: Direction,
        field: Field,
        x: Tensor,
        state: State,
        draw: Draw,
        lr: Tensor,
    ) -> tuple[Tensor, State]:
        if not self.eager:
            try:
                graphs = self._graphs.setdefault(key, [])
                if (graph := next((g for g in graphs if g.suits(field.step)), None)) is None:
                    graphs.append(graph := _Graph(direction))
                return graph(field, x, state, draw, lr)
            except NotTraceable as reason:
                self.eager = True
                log.warning(f"Running eagerly, as the method cannot be compiled: {reason}.")
        return direction(field, x, state, draw, lr)

    def forget(self) -> None:
        self._graphs = {}


class _Graph:
    def __init__(self, direction: Direction) -> None:
        self.direction = direction
        self._shapes: list[torch.Size] = []
        self._traced = Step({})  # The record of the traced call, which every call repeats.
        self._recheck_at = 0

    def suits(self, step: Step) -> bool:
        return all(step.lazy_weight(k) == was for k, was in self._traced.lazy_weights.items())

    def __call__(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        step, weights = field.step, [] if draw.weights is None else [draw.weights]
        inputs = [x, lr, *state.values(), *step.buffers.values(), *weights]
        inputs += columns(draw.joined.data)
        if not self._shapes:
            self._compile(field, state, draw, inputs)
            self._recheck_at = draw.step + 1
        if [tensor.shape for tensor in inputs] != self._shapes:
            raise NotTraceable("the shapes of its batches vary")
        noise = self._noise.drawn(draw.joined.seed)
        inputs = [*(tensor.contiguous() for tensor in inputs), *noise]
        d, *rest = self._run(*inputs)
        outputs = iter(rest)
        changed = {key: next(outputs) for key in self._changed}
        new_buffers = {key: next(outputs) for key in self._traced.new_buffers}
        losses = list(outputs)
        if losses and draw.step >= self._recheck_at:
            self._recheck_at = draw.step + _RECHECK_EVERY - (draw.step - 1) % _RECHECK_EVERY
            eager = field.fresh(step.buffers, number=step.number)
            self.direction(eager, x, state, draw, lr)
            self._recheck(inputs, losses, eager.step.losses)
        step.cost += self._traced.cost
        step.reached |= self._traced.reached
        if not step.losses:
            step.losses, step.new_buffers = losses, new_buffers
        return d, state | changed

    def _compile(self, field: Field, state: State, draw: Draw, inputs: list[Tensor]) -> None:
        if field.data.processes.count > 1:
            raise NotTraceable("its passes exchange sums between processes")
        if not all(isinstance(value, Tensor) for value in inputs):
            raise NotTraceable("its batches or its state hold more than tensors")

        # One eager call shows what noise it draws.
        x, lr, step = inputs[0], inputs[1], field.step
        eager = field.fresh(step.buffers, number=step.number)
        self._noise = noise = Noise(x.device)
        with noise.recording():
            self.direction(
                eager, x, state, draw.traced(draw.joined._replace(seed=1), draw.weights), lr
            )

        def chunks(_: Field, subset: Indices | None) -> Iterable[Batch]:
            if field.data.size > MOST_CHUNKS * field.data.chunk_size:
                raise NotTraceable(f"it passes over more than {MOST_CHUNKS} chunks at each step")
            return field.chunks(subset)

        def flat(x: Tensor, lr: Tensor, *tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            old = {key: next(given) for key in state}
            buffers = {key: next(given) for key in step.buffers}
            traced = field.fresh(buffers, chunks, traced=True, number=step.number)
            self._traced = record = traced.step
            record.losses = step.losses  # If an earlier turn has recorded its own, these are not.
            weights = None if draw.weights is None else next(given)
            data = map_columns(lambda _: next(given), draw.joined.data)
            own = draw.traced(Batch(data, draw.joined.size, 0), weights)
            with noise.given(list(given)) if noise.draws else nullcontext():
                d, new = self.direction(traced, x, old, own, lr)
            self._changed = [key for key in new if new[key] is not old.get(key)]
            records = [] if step.losses else [*record.new_buffers.values(), *record.losses]
            return [d, *(new[key] for key in self._changed), *records]

        # Copies, since one tensor given twice (w is x at first) would be traced as one input.
        examples = [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]
        examples += [tensor.contiguous() for tensor in noise.recorded]
        graph = trace(flat, examples, field.game)
        noise.check()
        self._uncompiled = copy.deepcopy(graph)  # Compiling changes it.
        _announce()
        self._run = compile_graph(with_sub_pixel_convolutions(graph, examples), examples)
        self._shapes = [tensor.shape for tensor in inputs]

    def _recheck(self, inputs: list[Tensor], losses: list[Tensor], eager: Sequence[Tensor]) -> None:
        """A trace freezes Python values, such as a weight that a callback anneals."""
        tolerance = 1e-9 if inputs[0].dtype == torch.float64 else 1e-4
        if _agree(losses, eager, tolerance):
            return
        # Fused kernels round differently, far more so in bfloat16 or TF32. The trace does not.
        with torch.no_grad():
            traced = self._uncompiled(*inputs)[-len(losses) :]
        if not _agree(traced, eager, tolerance):
            raise NotTraceable("its losses use a Python value that changes during the run")


def _agree(losses: list[Tensor], wanted: Sequence[Tensor], tolerance: float) -> bool:
    pairs = zip(losses, wanted, strict=True)
    return all(torch.isclose(a, b, tolerance, tolerance) or not b.isfinite() for a, b in pairs)


@cache  # once in a process, which may compile many turns and runs
def _announce() -> None:
    log.info("Compiling the method; later runs reuse the result.")
