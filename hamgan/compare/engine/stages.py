"""One seed's step and events, recorded from the same rule, game and data that `fit` uses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hamgan.compare.engine.graph import Graph, Tensors
from hamgan.compare.engine.hooks import Refusing
from hamgan.compare.engine.optimizers import PureOptimizer
from hamgan.compare.engine.recording import Recorded, record
from hamgan.compare.engine.schedule import Schedule
from hamgan.core.draw import Batch, Draw, Indices, moved
from hamgan.core.field import Field, State
from hamgan.core.passes import Step
from hamgan.solver.rule import Event
from hamgan.solver.solver import Solver
from hamgan.support.errors import NotTraceable

_MOST_CHUNKS = 16  # A full pass over more is too long for one graph.


@dataclass
class Stage:
    """The step, or an event that may follow it.

    Attributes:
        function: From the seed's tensors to those of them that change.
        cost: The component gradients that it evaluates.
    """

    function: Graph | Callable[[Tensors], Tensors]
    cost: int


class _TooManyChunks(NotTraceable):
    pass


class StageRecorder:
    """The stages pass tensors to each other by name.

    Attributes:
        carry: `x`, the step's `loss`, the rule's `state/KEY`, the `optimizer/KEY`, each
            `buffer/KEY` that changes, and `before/NAME` for what events see as it was before.
        step_inputs: The first step's `indices`, any `weights`, and any row of the `schedule`.
    """

    def __init__(self, solver: Solver, state: State, refusals: list[str]) -> None:
        self.solver, self._refusals = solver, refusals
        layout, data = solver.layout, solver.data
        solver.field.chunking.plan(solver.field, data.size)  # It tries passes out, unrecorded.
        self._tensors = [moved(each, layout.device, layout.dtype) for each in data.tensors or ()]
        self._optimizer = PureOptimizer(solver.optimizer, layout, solver.turns)
        self.schedule = Schedule(solver)
        for each in solver.optimizer, *getattr(solver.optimizer, "optimizers", ()):
            vars(each)["state"] = Refusing("it reads the optimiser's state", refusals)
        self._buffers = layout.buffers()
        _check_state(state, layout.parameters)
        x = layout.read()
        self._projects_direction = solver.descent.needs_projected_direction
        self.carry = {"x": x, "loss": x.new_zeros(())} | _named("state", state)
        self.carry |= _named("optimizer", self._optimizer.start(x))
        self.step_inputs: Tensors = {}
        block = data.sampling.block(data.seed, 0, data.batches, data.batch_size)
        self.step_inputs["indices"] = torch.from_numpy(block.indices[0].flatten())
        if block.weights is not None:
            self.step_inputs["weights"] = torch.from_numpy(block.weights[0]).to(x.dtype)
        if not self.schedule.is_constant:
            self.step_inputs["schedule"] = self.schedule.first_row()

    def record_survey(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """`Field.survey` of all the data, as a graph, which takes a third of the time."""

        def survey(given: Tensors) -> Tensors:
            return dict(zip(("xi", "losses"), self._field({}).survey(given["x"]), strict=True))

        def replay(x: Tensor) -> tuple[Tensor, Tensor]:
            results = graph({"x": x} | graph.constants)
            return results["xi"], results["losses"]

        graph = record(survey, {"x": self.carry["x"]}, "survey", self.solver.layout.parameters)
        return replay

    def record(self) -> list[Stage]:
        """The step, and then each of the rule's events."""
        names = None
        # A buffer counts as a constant until it is seen to change.
        while names != (names := [*part(self.carry, "buffer")]):
            step = self._record(self._step, "step")
        events = [self._event(event, k) for k, event in enumerate(self.solver.rule.events)]
        return [step, *events]

    def _step(self, given: Tensors) -> Tensors:
        """What `Solver.take_turns` does, with no effect on the game or the optimiser."""
        rule, turns = self.solver.rule, self.solver.turns
        field = self._field(part(given, "buffer"))
        draw, row = self._draw(given), given.get("schedule")
        number: Any = Refusing("it has a term at some steps only", self._refusals)
        field.step.number, lr = number, self.schedule.lr(row)
        x, state, moments = given["x"], part(given, "state"), part(given, "optimizer")

        def descend(x: Tensor, d: Tensor, player: int | None) -> tuple[Tensor, Tensors]:
            groups, reached = self.schedule.groups(row), field.step.reached
            d = field.projection.for_adaptive_step(x, d) if self._projects_direction else d
            x, new_moments = self._optimizer.step(x, d, moments, groups, player, reached)
            return field.projection(x), new_moments

        if turns:
            state = rule.counting(x, state)
        else:
            d, state = rule.direction(field, x, state, draw, lr)
            x, moments = descend(x, d, None)
        for turn in turns:
            batch = draw.batch(turn.batch)
            d, _ = rule.turn_direction(turn.player, field, x, {}, Draw(batch, batch.size), lr)
            x, moments = descend(given["x"] if turn.from_start else x, d, turn.player)
        new = {"x": x, "loss": field.step.total_loss().to(x.dtype)}
        new |= _named("state", state) | _named("optimizer", moments)
        new |= self._changed_buffers(field.step)
        for name in ["x", *_named("buffer", part(given, "buffer"))] if rule.events else ():
            self.carry.setdefault(f"before/{name}", self.carry[name])
            new[f"before/{name}"] = given[name]
        return new

    def _changed_buffers(self, step: Step) -> Tensors:
        changed = {}
        for key, value in step.new_buffers.items():
            name, first = f"buffer/{key}", self._buffers[key]
            varies = isinstance(value, Recorded) and value.node.varies
            if varies and not value.memory.is_writable:  # type: ignore[attr-defined]
                raise NotTraceable("one of its buffers shares the memory of a parameter")
            if name in self.carry or varies or not torch.equal(value, first):
                self.carry.setdefault(name, first)
                changed[name] = value
        return changed

    def _event(self, event: Event, number: int) -> Stage:
        def follow(given: Tensors, traced: bool = True) -> Tensors:
            field = self._field(part(given, "before/buffer"), traced)
            arguments = field, given["before/x"], given["x"], part(given, "state")
            x, state = self.solver.rule.follow(event, *arguments)
            return {"x": x} | _named("state", state)

        def follow_eagerly(given: Tensors) -> Tensors:
            self.solver.layout.write(given["x"])
            self.solver.layout.write_buffers(part(given, "before/buffer"))
            new = follow({name: given[name].clone() for name in self.carry}, traced=False)
            if self._latest_field.step.cost != cost:
                raise NotTraceable("the cost of one of its events varies")
            return {name: value.detach() for name, value in self._checked(new).items()}

        try:
            return self._record(follow, f"event/{number}")
        except _TooManyChunks:
            follow({name: value.clone() for name, value in self.carry.items()}, traced=False)
            cost = self._latest_field.step.cost
            return Stage(follow_eagerly, cost)

    def _record(self, function: Callable[[Tensors], Tensors], name: str) -> Stage:
        live = [*self.solver.layout.parameters, *part(self.carry, "buffer").values()]
        inputs = self.carry | self.step_inputs
        graph = record(lambda t: self._checked(function(t)), inputs, name, live, self._refusals)
        return Stage(graph, self._latest_field.step.cost)

    def _checked(self, new: Tensors) -> Tensors:
        for name in (*new, *_named("state", part(self.carry, "state"))):
            if _kind(new.get(name)) != _kind(self.carry.get(name)) or name not in self.carry:
                raise NotTraceable(f"its {name} comes or goes, or changes its shape or type")
        if vars(self._latest_field).keys() - vars(self.solver.field).keys():
            raise NotTraceable("its rule keeps something on the field")
        return new

    def _field(self, buffers: Tensors, traced: bool = True) -> Field:
        """A field of its own for a stage, in which these buffers have their present values."""
        field = self.solver.field

        def chunks(_: Field, subset: Indices | None) -> Iterable[Batch]:
            if traced and field.data.size > _MOST_CHUNKS * field.data.chunk_size:
                raise _TooManyChunks(f"each step passes over more than {_MOST_CHUNKS} chunks")
            return field.chunks(subset)

        self._latest_field = field.fresh(self._buffers | buffers, chunks, traced)
        return self._latest_field

    def _draw(self, given: Tensors) -> Draw:
        data, indices = self.solver.data, given["indices"]
        joined = Batch([each.index_select(0, indices) for each in self._tensors], len(indices), 0)
        return Draw(joined, data.batch_size, data.pairs).traced(joined, given.get("weights"))


def part(tensors: Tensors, kind: str) -> Tensors:
    prefix = f"{kind}/"
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _named(kind: str, tensors: Tensors) -> Tensors:
    return {f"{kind}/{key}": value for key, value in tensors.items()}


def _kind(value: object) -> object:
    return (value.shape, value.dtype) if isinstance(value, Tensor) else None


def _check_state(state: State, parameters: Iterable[Tensor]) -> None:
    if not all(isinstance(value, Tensor) for value in state.values()):
        raise NotTraceable("its rule's state holds more than tensors")
    live = {parameter.untyped_storage().data_ptr() for parameter in parameters}
    if any(value.untyped_storage().data_ptr() in live for value in state.values()):
        raise NotTraceable("its rule's state shares the memory of a parameter")
