"""Runs several seeds of one setting together."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from hamgan.compare.engine.batched_seed import BatchedSeed
from hamgan.compare.engine.batched_step import BatchedStep, for_each_entry, with_prefix
from hamgan.compare.engine.full_passes import CompiledPasses
from hamgan.compare.plan import Budget, Outcome
from hamgan.compare.seed_run import SeedRun
from hamgan.compiling.tracing import beyond_tracing
from hamgan.core.field import State
from hamgan.data.sampling import BLOCK
from hamgan.solver.rule import Event
from hamgan.support.errors import NotTraceable


class Ensemble:
    """Steps all seeds up to the next step at which any has an event or is measured.

    Coins are known in advance, so the compiled loop has no branch, and a refresh is computed for
    its own seed alone. Raises NotTraceable for seeds that cannot run together.
    """

    def __init__(
        self, seeds: Iterable[SeedRun], budget: Budget, compile: bool | None = None
    ) -> None:
        self.budget = budget
        self.members = [BatchedSeed(run) for run in seeds]
        first = self.members[0]
        starts = [member.start() for member in self.members]
        if len({tuple((k, v.shape) for k, v in start.items()) for start in starts}) > 1:
            raise NotTraceable("its seeds differ in size")
        self.carry = {name: torch.stack([start[name] for start in starts]) for name in starts[0]}
        self.step = 0
        self.step_inputs: dict[str, Tensor] = {}
        self._points: dict[int, tuple[Tensor, Tensor, State]] = {}
        self._viewed: Tensor | None = None
        self._draw_block()
        self.batched = BatchedStep(
            first.rule, first.field, first.momentum, self.carry, self.step_inputs
        )
        self._check_first_step()
        steps = budget.amount / (max(self.batched.cost, 1) if budget.unit == "gradients" else 1)
        self._passes = CompiledPasses()
        if compile is None and first.rule.method.compile:
            compile = True
        self.batched.speed_up(self.carry, self.step_inputs, steps, compile)
        if self.batched.is_compiled:
            for member in self.members:
                member.field = self._passes.field_for(member.field, member.tensors)

    def run(self, progress: Callable[[float], None] = lambda share: None) -> list[Outcome]:
        self._began, self._measuring = time.process_time(), 0.0
        self._running = dict(enumerate(self.members))
        self._marks = dict.fromkeys(self._running, 0.0)
        self._measure_those_due()
        while self._running:
            self.run_block()
            spent = min(map(self._spent, self._running.values()), default=self.budget.amount)
            progress(spent / self.budget.amount)
        return [member.outcome for member in self.members]

    def run_block(self) -> None:
        first = self.step
        if first:
            self._draw_block()
        stop = self._next_measurement()
        for end, events in self._events():
            while self._running and self.step < first + end:
                until = min(first + end, stop)
                self.batched.run(self.carry, self.step_inputs, self.step - first, until - first)
                self.step = until
                if until == first + end:
                    for index, event in events:
                        self._follow(index, event)
                if until == stop or self.budget.unit == "gradients":  # events have a cost too
                    self._measure_those_due()
                    stop = self._next_measurement()

    def _draw_block(self) -> None:
        """Fill the same tensors each time, as allocating new ones would take as long again."""
        self._coins, leading = [], (BLOCK, len(self.members))
        for index, member in enumerate(self.members):
            block = member.data.block(self.step // BLOCK)
            self._coins.append(block.coins.T)
            tables: dict[str, Any] = {"indices": block.indices, "lr": member.step_sizes(self.step)}
            for name, table in (tables | {"weights": block.weights}).items():
                if table is None:
                    continue
                if name not in self.step_inputs:
                    shape = [table[0].size] if name == "indices" else table.shape[1:]
                    dtype = torch.int64 if name == "indices" else self.carry["x"].dtype
                    self.step_inputs[name] = torch.empty(*leading, *shape, dtype=dtype)
                whole = self.step_inputs[name].numpy()
                whole.reshape(*leading, *table.shape[1:])[:, index] = table

    def _events(self) -> Iterator[tuple[int, list[tuple[int, Event]]]]:
        """Yield each step of the block that has events, counted from 1, with its events."""
        steps = np.arange(self.step, self.step + BLOCK)
        found: dict[int, list[tuple[int, Event]]] = {BLOCK: []}
        for index, member in self._running.items():
            for event in member.rule.events:
                due = np.broadcast_to(event.when(steps, self._coins[index]), BLOCK)
                for k in np.flatnonzero(due).tolist():
                    found.setdefault(k + 1, []).append((index, event))
        return ((end, found[end]) for end in sorted(found))

    def _follow(self, index: int, event: Event) -> None:
        if (member := self._running.get(index)) is None:
            return
        before, x, state = self._point(index)
        if not math.isfinite(x.sum()):  # a restart could hide it
            self._end(index, "diverged")
            return
        new_x, new = member.rule.follow(event, member.field, before, x, state)
        # Copies first: a new value may be a view of an entry that is about to be overwritten.
        changes = [(state[key], new[key].clone()) for key in new if new[key] is not state[key]]
        for target, value in changes + ([] if new_x is x else [(x, new_x.clone())]):
            target.copy_(value)

    def _point(self, index: int) -> tuple[Tensor, Tensor, State]:
        """Return views of a seed's previous x, its current x and its state."""
        if self._viewed is not self.carry["x"]:  # a native loop never replaces it
            self._viewed, self._points = self.carry["x"], {}
        if index not in self._points:
            state = {key: value[index] for key, value in with_prefix(self.carry, "state").items()}
            self._points[index] = self.carry["before"][index], self.carry["x"][index], state
        return self._points[index]

    def _cost(self, member: BatchedSeed) -> int:
        return self.step * self.batched.cost + member.field.step.cost if self.step else 0

    def _spent(self, member: BatchedSeed) -> float:
        return self.step if self.budget.unit == "steps" else self._cost(member)

    def _next_measurement(self) -> int:
        if self.step == 0:  # the first step also pays for the first snapshot
            return 1
        each = 1 if self.budget.unit == "steps" else max(self.batched.cost, 1)
        left = [(self._marks[index] - self._spent(m)) / each for index, m in self._running.items()]
        return self.step + max(1, math.ceil(min(left, default=1)))

    def _measure_those_due(self) -> None:
        for index, member in list(self._running.items()):
            spent = self._spent(member)
            if spent < self._marks[index]:
                continue
            began = time.process_time()
            self._marks[index] = self.budget.next_mark(spent)
            _, x, state = self._point(index)
            values = member.measures.at(member.rule.output(x, state), self.step, self._cost(member))
            values |= member.rule.method.choice.bounds(self.step)
            losses = sum(value for key, value in values.items() if key.startswith("loss/"))
            self._measuring += time.process_time() - began
            diverged = not (math.isfinite(losses) and math.isfinite(x.sum()))
            if not diverged or not self.step:
                member.outcome.rows.append(self._when() | values)
            if diverged or spent >= self.budget.amount:
                self._end(index, "diverged" if diverged else "finished")

    def _end(self, index: int, status: Literal["finished", "diverged"]) -> None:
        outcome = self._running.pop(index).outcome
        outcome.status = status
        if status == "diverged":
            outcome.rows.append(self._when() | {"step": max(self.step, 1)})

    def _when(self) -> dict[str, float]:
        seconds = time.process_time() - self._began - self._measuring - self._passes.seconds
        return {"step": self.step, "seconds": seconds / len(self.members) if self.step else 0.0}

    def _check_first_step(self) -> None:
        """A trace holds the first seed's constants: all seeds must agree with their own games."""
        carry = dict(self.carry)
        with beyond_tracing():  # vmap has no rule for some operations
            self.batched.run(carry, self.step_inputs, 0, 1)
        for index, member in enumerate(self.members):
            _, x, state = self._point(index)
            lr = for_each_entry(self.step_inputs["lr"][0, index], member.field)
            wanted = lr * member.first_direction(x, state, lr)
            tolerance = torch.finfo(x.dtype).eps ** 0.5 * wanted.norm()
            rounding = 8 * torch.finfo(x.dtype).eps * x.norm()
            if (x - carry["x"][index] - wanted).norm() > tolerance + rounding:
                raise NotTraceable("its seeds differ in more than parameters, buffers and data")
