"""One seed of an ensemble: its own game, data, step sizes and full passes."""

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.compare.engine.batched_step import reading
from hamgan.compare.plan import Outcome
from hamgan.compare.seed_run import SeedRun
from hamgan.core.draw import moved
from hamgan.core.field import State
from hamgan.data.module import FiniteSumDataModule, GameDataModule
from hamgan.data.sampling import BLOCK, Floats
from hamgan.games.base import Game
from hamgan.games.trainer_support import is_mixed
from hamgan.methods.base import Method
from hamgan.monitors.measures import Measures
from hamgan.solver.optimizers import plain_momentum
from hamgan.solver.schedules import DecreasingLR
from hamgan.solver.solver import Solver
from hamgan.support.errors import NotTraceable
from hamgan.support.private import mark_stepped


class BatchedSeed:
    def __init__(self, run: SeedRun) -> None:
        _check_needs_no_trainer(run)
        self.data, self.outcome = run.data, Outcome()
        self.solver = solver = Solver(run.method, run.game, run.data)
        self.rule, field, layout = solver.rule, solver.field, solver.layout
        self.tensors = [moved(t, layout.device, layout.dtype) for t in self.data.tensors or ()]
        self.field = reading(field, field.step.buffers, self.tensors)
        self.field.step.cost = field.step.cost
        exact_up_to = run.monitors[0].exact_up_to  # type: ignore[attr-defined]
        self.measures = Measures(reading(field, field.step.buffers, self.tensors), exact_up_to)
        momentum = plain_momentum(solver.optimizer, layout)
        if momentum is None:
            raise NotTraceable("its optimiser is not plain SGD")
        if solver.turns or field.projection:
            raise NotTraceable("its players take turns, or have constraints")
        if field.chunking.plan(field, self.data.size) is not None:
            raise NotTraceable("its losses use statistics of the batch")
        scheduler = solver.scheduler
        if isinstance(scheduler, ReduceLROnPlateau) or getattr(scheduler, "cycle_momentum", False):
            raise NotTraceable("its scheduler needs a metric, or changes the momentum")
        self.momentum = momentum

    def start(self) -> dict[str, Tensor]:
        """Return this seed's part of the `carry` of a BatchedStep."""
        x = self.field.layout.read()
        held = {"x": x, "before": x, "velocity": torch.zeros_like(x)}
        held |= {f"state/{key}": value for key, value in self.rule.start(self.field, x).items()}
        held |= {f"buffer/{key}": value for key, value in self.field.step.buffers.items()}
        return held | {f"data/{k}": tensor for k, tensor in enumerate(self.tensors)}

    def step_sizes(self, first: int) -> Floats:
        """Return the next block's step sizes, as [step], or as [step, player] if they differ."""
        scheduler, groups = self.solver.scheduler, self.solver.optimizer.param_groups
        if scheduler is None:
            table = np.tile(self.solver.step_sizes, (BLOCK, 1))
        elif type(scheduler) is DecreasingLR:
            # Calling scheduler.step() for each row would take longer than the training steps.
            steps = np.arange(first, first + BLOCK)
            table = np.stack([scheduler.at(steps, lr) for lr in self.solver.step_sizes], axis=1)
        else:
            mark_stepped(self.solver.optimizer)
            table = np.empty((BLOCK, len(groups)))
            for row in table:
                row[:] = [float(group["lr"]) for group in groups]
                scheduler.step()
            return table  # such a scheduler may treat the players differently
        return table[:, 0] if len(set(self.solver.step_sizes)) == 1 else table

    def first_direction(self, x: Tensor, state: State, lr: Tensor) -> Tensor:
        """Compute the first direction with the code that `fit` runs."""
        field, layout = self.field.fresh(self.field.step.buffers), self.field.layout
        draw = self.data.draw(0).moved(layout.device, layout.dtype)
        d, _ = self.rule.direction(field, x, state, draw, lr)
        before, after = field.step.buffers, field.step.new_buffers
        if any(not torch.equal(after[key], before[key]) for key in after):
            raise NotTraceable("its buffers change as it trains")
        return d


def _check_needs_no_trainer(run: SeedRun) -> None:
    game, data, method = run.game, run.data, run.method
    plain_data = type(data).take in (GameDataModule.take, FiniteSumDataModule.take)
    if data.tensors is None or not plain_data or type(data).draw is not GameDataModule.draw:
        raise NotTraceable("its data is not a fixed set of tensors")
    if not method.can_be_batched():
        raise NotTraceable("its method calls the optimiser itself")
    options = run.trainer_options
    is_elsewhere = options.get("accelerator", "cpu") not in ("cpu", "auto")
    if options.get("callbacks") or is_elsewhere or is_mixed(options.get("precision")):
        raise NotTraceable("its trainer has callbacks, an accelerator or mixed precision")
    for owner, base in (game, Game), (method, Method):
        hooks = [name for name in dir(base) if name.startswith("on_") and "checkpoint" not in name]
        for hook in (*hooks, "setup", "after_step", "update_averages", "training_step"):
            if getattr(type(owner), hook, None) is not getattr(base, hook, None):
                raise NotTraceable(f"{type(owner).__name__} has the hook {hook}")
    if run.monitors[-1].every:
        raise NotTraceable("its diagnostics need a trainer")
