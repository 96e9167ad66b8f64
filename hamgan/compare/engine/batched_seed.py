"""One seed of an ensemble: its own game, data, draws and measurements."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch

from hamgan.compare.engine.graph import Graph, Tensors
from hamgan.compare.engine.hooks import Refusing, check_needs_no_trainer
from hamgan.compare.engine.native.draws import NativeDraws
from hamgan.compare.engine.native.loop import NativeLoop
from hamgan.compare.engine.python_state import PythonState
from hamgan.compare.engine.stages import Stages, part
from hamgan.compare.plan import Budget, Outcome, Row
from hamgan.compare.seed_run import SeedRun
from hamgan.data.sampling import BLOCK, Block, Floats, Indices
from hamgan.monitors.measures import Measures
from hamgan.solver.rule import Event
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
        tables: The step's inputs, with a first axis for the steps of the present block.
        due: Which events follow each of those steps.
        stops: The steps of the block, counted from 1, after which it is measured.
        key: It is equal for seeds that can share their graphs.
    """

    def __init__(self, run: SeedRun, budget: Budget) -> None:
        check_needs_no_trainer(run)
        self.outcome, self._budget, self._run = Outcome(), budget, run
        self._refusals: list[str] = []
        for owner, name in (run.game, "trainer"), (run.data, "trainer"), (run.method, "solver"):
            setattr(owner, name, Refusing(f"it reads its {name}", self._refusals))
        run.set_up()
        with run.default_dtype():
            self._solver = solver = Solver(run.method, run.game, run.data)
            self._setup_cost = solver.field.step.cost  # Choosing a step size has one.
            solver.begin()
            with drawing_nothing():
                self._record(solver)
        graphs = [stage.function for stage in self.stages if isinstance(stage.function, Graph)]
        self.carry = {name: value.detach().clone() for name, value in self._stages.carry.items()}
        self.carry = {name: value.contiguous() for name, value in self.carry.items()}
        self.constants = {k: v for graph in graphs for k, v in graph.constants.items()}
        inputs = self._stages.step_inputs
        self.tables = {name: first.new_zeros(BLOCK, *first.shape) for name, first in inputs.items()}
        self._indices = (
            self.tables["indices"].numpy().reshape(BLOCK, run.data.pairs, -1, run.data.batch_size)
        )
        self._needs_draws = len(self.stages) > 1 or bool(
            {"indices", "weights"} & {*graphs[0].inputs}
        )
        self._draw: Callable[[int], Block] = self._draw_with_numpy
        self.due = np.zeros((BLOCK, len(self.stages) - 1), dtype=np.bool_)
        self.stops: list[int] = []
        self.key = repr([getattr(stage.function, "key", None) for stage in self.stages])
        self.loop: Loop = self._python_loop
        self._mark = budget.next_mark(0)

    def _record(self, solver: Solver) -> None:
        run, x = self._run, solver.layout.read()
        field = solver.field.fresh(solver.layout.buffers())
        self._measures = Measures(field, run.monitors[0].exact_up_to)  # type: ignore[attr-defined]
        self.outcome.rows.append({"step": 0, "seconds": 0.0} | self._measure(x, 0, 0))
        record = solver.field.begin(live=x)
        state = solver.rule.start(solver.field, x)
        self._setup_cost += record.cost
        self._stages = Stages(solver, state, self._refusals)
        self._first_buffers, self._first_state = solver.layout.buffers(), self._python_state()
        # A single pass first: a switch that each pass flips is back in its place after two.
        self._stages.record_one_pass()
        # It may keep its latest results, since recording refuses a later call that reads them.
        self._results = (state_now := self._python_state()).results(self._first_state)
        self._check_unchanged(state_now)
        self.stages = self._stages.record()
        is_plain = not (self._results or part(self._stages.carry, "buffer"))
        if is_plain and self._measures.exact and run.data.size <= run.data.chunk_size:
            with suppress(NotTraceable):
                vars(self._measures.field)["survey"] = self._stages.record_survey()
        self.check_state_is_unchanged()

    def share_graphs(self, other: "BatchedSeed") -> None:
        """Drop its own, which hold every tensor that was made while they were recorded."""
        for stage, same in zip(self.stages, other.stages, strict=True):
            if isinstance(same.function, Graph):
                stage.function = same.function

    def check_state_is_unchanged(self) -> None:
        """The graphs hold only while the Python objects are as they were when recorded."""
        self._solver.layout.write_buffers(self._first_buffers)
        self._check_unchanged(self._python_state())

    def use(self, loop: NativeLoop) -> None:
        functions = [stage.function for stage in self.stages]
        self.loop = loop.on(self.carry | self.constants | self.tables, self.due, functions)
        if self._needs_draws:
            data = self._solver.data
            draws = NativeDraws(data.sampling, data.seed, self._indices)
            self._draw = draws if draws.equals_numpy() else self._draw

    def plan_block(self, first: int) -> None:
        """Draw the block that begins at this step. All its coins and costs are known in advance."""
        self._first, self._cost_before = (
            first,
            self._cost_after(BLOCK) if first else self._setup_cost,
        )
        if self._needs_draws:
            coins = self._draw(first // BLOCK).coins
            for k, event in enumerate(self._solver.rule.events):
                self.due[:, k] = _is_due(event, np.arange(first, first + BLOCK), coins)
        self.stops, self._end, stop = [], None, 0
        while not self._end and stop < BLOCK and self._spent_after(BLOCK) >= self._mark:
            stop = bisect_left(range(BLOCK), self._mark, stop + 1, key=self._spent_after)
            self.stops.append(stop)
            self._mark = self._budget.next_mark(spent := self._spent_after(stop))
            self._end = stop if spent >= self._budget.amount else None
        if "schedule" in self.tables:
            rows = self._stages.schedule.rows(first, self._end or BLOCK)
            self.tables["schedule"].numpy()[: len(rows)] = rows

    def share_done(self) -> float:
        return min(1.0, self._spent_after(BLOCK) / self._budget.amount)

    def advance(self, start: int, stop: int, seconds: Callable[[], float]) -> None:
        if (reached := self.loop(start, stop)) < stop:
            self.outcome.rows.append({"step": self._first + reached + 1, "seconds": seconds()})
            self.outcome.status = "diverged"

    def measure(self, stop: int, seconds: float) -> None:
        if stop not in self.stops:
            return
        layout, step, x = self._solver.layout, self._first + stop, self.carry["x"].clone()
        layout.write(x)
        layout.write_buffers(part(self.carry, "buffer"))
        output = self._solver.rule.output(x, part(self.carry, "state"))
        values = self._measure(output, step, self._cost_after(stop))
        self.outcome.rows.append({"step": step, "seconds": seconds} | values)
        if stop == self._end:
            self.outcome.status = "finished"

    def follow_events(self, k: int, tensors: Tensors) -> None:
        """Update `tensors` by the events that follow step k of the block."""
        for stage, is_due in zip(self.stages[1:], self.due[k], strict=True):
            if is_due:
                tensors.update(stage.function(tensors))

    def _cost_after(self, steps: int) -> int:
        """The run's cost after so many steps of the block."""
        events = (int(np.count_nonzero(self.due[:steps, k])) for k in range(len(self.stages) - 1))
        costs = (n * stage.cost for n, stage in zip((steps, *events), self.stages, strict=True))
        return self._cost_before + sum(costs)

    def _spent_after(self, steps: int) -> int:
        return self._first + steps if self._budget.unit == "steps" else self._cost_after(steps)

    def _draw_with_numpy(self, number: int) -> Block:
        data = self._solver.data
        block = data.sampling.block(data.seed, number, data.batches, data.batch_size)
        self._indices[...] = block.indices
        if "weights" in self.tables:
            self.tables["weights"].numpy()[...] = block.weights
        return block

    def _python_loop(self, start: int, stop: int) -> int:
        tensors = self.carry | self.constants
        for k in range(start, stop):
            tensors.update({name: table[k] for name, table in self.tables.items()})
            tensors.update(self.stages[0].function(tensors))
            self.follow_events(k, tensors)
            if not (tensors["x"].sum().isfinite() and tensors["loss"].isfinite()):
                return k
        self.carry = {name: tensors[name].clone() for name in self.carry}
        return stop

    def _measure(self, x: torch.Tensor, step: int, cost: int) -> Row:
        with seeded(0):
            return self._measures.at(x, step, cost) | self._run.method.choice.bounds(step)

    def _python_state(self) -> PythonState:
        roots = {"game": self._run.game, "method": self._run.method}
        return PythonState(roots, ignored=[*self._solver.layout.parameters, self._refusals])

    def _check_unchanged(self, now: PythonState) -> None:
        if self._refusals:
            raise NotTraceable(self._refusals[0])
        if path := now.change_since(self._first_state, but=self._results):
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


def _is_due(event: Event, steps: Indices, coins: Floats) -> object:
    """Only hamgan's own conditions are known to mean the same for arrays as for one step."""
    owner = getattr(event.when, "__self__", event.when)
    if all(
        str(getattr(each, "__module__", "")).startswith("hamgan.") for each in (owner, event.when)
    ):
        return event.when(steps, coins.T)
    return [bool(event.when(*each)) for each in zip(steps.tolist(), coins.tolist(), strict=True)]
