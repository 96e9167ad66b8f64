"""What one seed draws for a block of steps. Its events and its costs are known from that."""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hamgan.compare.engine.graph import Graph
from hamgan.compare.engine.native.draws import NativeDraws
from hamgan.compare.engine.native.program import Unsupported
from hamgan.compare.engine.stages import Stage, StageRecorder
from hamgan.compare.plan import Budget
from hamgan.data.sampling import BLOCK, Block, Floats, Indices
from hamgan.solver.rule import Event


class BlockPlan:
    """It fills the same memory for each block, which the C++ loop is bound to.

    Args:
        cost: What the run has cost before its first step.

    Attributes:
        first: The steps that came before the block.
        tables: The step's inputs, with a first axis for the steps of the block.
        due: Which events follow each of those steps.
        stops: The numbers of steps of the block after which the run is measured.
        end: The stop at which the run ends, if that is in this block.
    """

    def __init__(
        self, recorder: StageRecorder, stages: list[Stage], budget: Budget, cost: int
    ) -> None:
        self._data, self._events = recorder.solver.data, recorder.solver.rule.events
        self._schedule, self._budget = recorder.schedule, budget
        self._costs, self._cost_before = [stage.cost for stage in stages], cost
        self._mark = budget.next_mark(0)
        self.first, self.stops, self.end = 0, list[int](), 0
        self.tables = {k: v.new_zeros(BLOCK, *v.shape) for k, v in recorder.step_inputs.items()}
        self.due = np.zeros((BLOCK, len(self._events)), dtype=np.bool_)
        shape = BLOCK, self._data.pairs, -1, self._data.batch_size
        self._indices = self.tables["indices"].numpy().reshape(shape)
        step = stages[0].function
        assert isinstance(step, Graph)
        self._needs_draws = self._events or step.inputs.keys() & {"indices", "weights"}
        self._draw: Callable[[int], Block] = self._draw_with_numpy

    def draw_natively(self) -> None:
        with suppress(Unsupported):
            draws = NativeDraws(self._data.sampling, self._data.seed, self._indices)
            self._draw = draws if draws.equals_numpy() else self._draw

    def move_to(self, first: int) -> None:
        """Plan the block that begins at this step, which is 0 or the end of the last one."""
        self._cost_before = self.cost_after(first - self.first)
        self.first, self.stops, stop = first, [], 0
        if self._needs_draws:
            coins = self._draw(first // BLOCK).coins
            for k, event in enumerate(self._events):
                self.due[:, k] = _is_due(event, np.arange(first, first + BLOCK), coins)
        while not self.end and stop < BLOCK and self._spent_after(BLOCK) >= self._mark:
            stop = bisect_left(range(BLOCK), self._mark, stop + 1, key=self._spent_after)
            self.stops.append(stop)
            self._mark = self._budget.next_mark(spent := self._spent_after(stop))
            self.end = stop if spent >= self._budget.amount else 0
        if "schedule" in self.tables:
            rows = self._schedule.rows(first, self.end or BLOCK)
            self.tables["schedule"].numpy()[: len(rows)] = rows

    def cost_after(self, steps: int) -> int:
        """The run's cost after so many steps of the block."""
        counts = [steps, *(int(np.count_nonzero(flags)) for flags in self.due[:steps].T)]
        return self._cost_before + sum(n * c for n, c in zip(counts, self._costs, strict=True))

    def share_done(self) -> float:
        """Of the budget, at the end of the block."""
        return min(1.0, self._spent_after(BLOCK) / self._budget.amount)

    def _spent_after(self, steps: int) -> int:
        return self.first + steps if self._budget.unit == "steps" else self.cost_after(steps)

    def _draw_with_numpy(self, number: int) -> Block:
        data = self._data
        block = data.sampling.block(data.seed, number, data.batches, data.batch_size)
        self._indices[...] = block.indices
        if block.weights is not None:
            self.tables["weights"].numpy()[...] = block.weights
        return block


def _is_due(event: Event, steps: Indices, coins: Floats) -> object:
    """Only hamgan's own conditions are known to mean the same for arrays as for one step."""
    owners = event.when, getattr(event.when, "__self__", event.when)
    if all(str(getattr(each, "__module__", "")).startswith("hamgan.") for each in owners):
        return event.when(steps, coins.T)
    return [bool(event.when(*each)) for each in zip(steps.tolist(), coins.tolist(), strict=True)]
