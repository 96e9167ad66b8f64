"""One seed of an ensemble: its own game, data, tensors and measurements."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from hamgan.compare.engine.block_plan import BlockPlan
from hamgan.compare.engine.graph import Graph, Tensors
from hamgan.compare.engine.hooks import Refusing, check_needs_no_trainer
from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.python_state import PythonState
from hamgan.compare.engine.stages import StageRecorder, part
from hamgan.compare.plan import Budget, Outcome, Row
from hamgan.compare.seed_run import SeedRun
from hamgan.core.checks.first_pass import first_batch
from hamgan.monitors.measures import Measures
from hamgan.solver.solver import Solver
from hamgan.support.errors import NotTraceable
from hamgan.support.randomness import generator_states, seeded

#: Takes the steps from `start` to `stop` of the block. It returns `stop`, or else the index of the
#: step after which x or the loss is no longer finite.
Loop = Callable[[int, int], int]


class BatchedSeed:
    """Raises NotTraceable if its graphs might not be the run that `fit` makes.

    Attributes:
        carry: The tensors that its stages change.
        constants: Those that they only read.
        key: It is equal for seeds that can share their graphs.
    """

    def __init__(self, run: SeedRun, budget: Budget) -> None:
        check_needs_no_trainer(run)
        self.outcome, self._run = Outcome(), run
        self._refusals: list[str] = []
        for owner, name in (run.game, "trainer"), (run.data, "trainer"), (run.method, "solver"):
            setattr(owner, name, Refusing(f"it reads its {name}", self._refusals))
        run.set_up()
        with run.default_dtype(), drawing_nothing():
            self._solver = Solver(run.method, run.game, run.data)
            recorder, cost = self._begin()
            self._record(recorder)
        self.plan = BlockPlan(recorder, self.stages, budget, cost)
        self.carry = _copies(recorder.carry)
        graphs = [stage.function for stage in self.stages if isinstance(stage.function, Graph)]
        self.constants = {k: v for graph in graphs for k, v in graph.constants.items()}
        self.key = repr([getattr(stage.function, "key", None) for stage in self.stages])
        self.loop: Loop = self._python_loop

    def _begin(self) -> tuple[StageRecorder, int]:
        """Do what `fit` does before its first step, and return the cost of that too."""
        solver, field = self._solver, self._solver.field
        cost = field.step.cost  # Choosing a step size has one.
        # A step may leave the state as it was though each of its passes changes it.
        before = self._python_state()
        field.evaluate(solver.layout.read(), first_batch(field))
        self._check_unchanged(before, self._python_state())
        solver.begin()
        x, exact_up_to = solver.layout.read(), self._run.monitors[0].exact_up_to  # type: ignore[attr-defined]
        self._measures = Measures(field.fresh(solver.layout.buffers()), exact_up_to)
        self.outcome.rows.append({"step": 0, "seconds": 0.0} | self._measure(x, 0, 0))
        record = field.begin(live=x)
        state = solver.rule.start(field, x)
        return StageRecorder(solver, state, self._refusals), cost + record.cost

    def _record(self, recorder: StageRecorder) -> None:
        self._first_buffers, self._first_state = self._solver.layout.buffers(), self._python_state()
        self.stages = recorder.record()
        self._kept = (after := self._python_state()).results(self._first_state)
        self._check_unchanged(self._first_state, after, but=self._kept)
        if self._kept:  # It may keep its latest results, if the next call does not read them.
            recorder.record()
        elif self._measures.exact and not part(recorder.carry, "buffer"):
            with suppress(NotTraceable):  # It has too many chunks.
                vars(self._measures.field)["survey"] = recorder.record_survey()

    def share_graphs(self, other: "BatchedSeed") -> None:
        """Drop its own, which hold every tensor that was made while they were recorded."""
        for stage, same in zip(self.stages, other.stages, strict=True):
            if isinstance(same.function, Graph):
                stage.function = same.function

    def use(self, loop: NativeLoop) -> None:
        tensors = self.carry | self.constants | self.plan.tables
        self.loop = loop.on(tensors, self.plan.due, [stage.function for stage in self.stages])
        self.plan.draw_natively()

    def advance(self, start: int, stop: int, seconds: Callable[[], float]) -> None:
        if (reached := self.loop(start, stop)) < stop:
            self.outcome.rows.append({"step": self.plan.first + reached + 1, "seconds": seconds()})
            self.outcome.status = "diverged"

    def follow_events(self, k: int, tensors: Tensors) -> None:
        """Update `tensors` by the events that follow step k of the block."""
        for stage, is_due in zip(self.stages[1:], self.plan.due[k], strict=True):
            if is_due:
                tensors.update(stage.function(tensors))

    def measure_if_due(self, stop: int, seconds: float) -> None:
        if stop not in self.plan.stops:
            return
        layout, step, x = self._solver.layout, self.plan.first + stop, self.carry["x"].clone()
        layout.write(x)
        layout.write_buffers(part(self.carry, "buffer"))
        output = self._solver.rule.output(x, part(self.carry, "state"))
        values = self._measure(output, step, self.plan.cost_after(stop))
        self.outcome.rows.append({"step": step, "seconds": seconds} | values)
        if stop == self.plan.end:
            self.outcome.status = "finished"

    def check_state_is_unchanged(self) -> None:
        """The graphs hold only while the Python objects are as they were when recorded."""
        self._solver.layout.write_buffers(self._first_buffers)
        self._check_unchanged(self._first_state, self._python_state(), but=self._kept)

    def _python_loop(self, start: int, stop: int) -> int:
        tensors = self.carry | self.constants
        for k in range(start, stop):
            tensors.update({name: table[k] for name, table in self.plan.tables.items()})
            tensors.update(self.stages[0].function(tensors))
            self.follow_events(k, tensors)
            if not (tensors["x"].sum().isfinite() and tensors["loss"].isfinite()):
                return k
        self.carry = _copies({name: tensors[name] for name in self.carry})
        return stop

    def _measure(self, x: Tensor, step: int, cost: int) -> Row:
        with seeded(0):
            return self._measures.at(x, step, cost) | self._run.method.choice.bounds(step)

    def _python_state(self) -> PythonState:
        run, solver = self._run, self._solver
        roots = {"game": run.game, "method": run.method, "data": run.data}
        ignored = [*solver.layout.parameters, self._refusals]
        return PythonState(roots | {"events": solver.rule.events}, ignored)

    def _check_unchanged(
        self, before: PythonState, after: PythonState, but: Collection[str] = ()
    ) -> None:
        if self._refusals:
            raise NotTraceable(self._refusals[0])
        if path := after.change_since(before, but):
            raise NotTraceable(f"{path} changes as it runs")


@contextmanager
def drawing_nothing() -> Iterator[None]:
    """Outside `losses` and the monitors, all seeds would draw from the same generators."""

    def states() -> object:
        found = generator_states(torch.device("cpu"))
        return found | {"cpu": found["cpu"].numpy().tobytes()}

    before = states()
    yield
    if states() != before:
        raise NotTraceable("it draws random numbers outside its losses")


def _copies(tensors: Tensors) -> Tensors:
    return {k: v.detach().clone(memory_format=torch.contiguous_format) for k, v in tensors.items()}
