"""One seed of an ensemble: its own game, data, step sizes and full passes."""

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.compare.batched_step import holding
from hamgan.compare.plan import Outcome
from hamgan.compare.seed_run import Parts
from hamgan.compiling.tracing import NotTraceable
from hamgan.core.first_pass import checked_field
from hamgan.data.module import FiniteSumDataModule, GameDataModule
from hamgan.data.sampling import BLOCK, Floats
from hamgan.games.base import Game
from hamgan.methods.base import Method
from hamgan.methods.optimizers import for_each_player, plain_momentum, spread
from hamgan.methods.rule import Rule, State
from hamgan.methods.schedules import DecreasingLR
from hamgan.methods.step_size import settle
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.monitors.measures import Measures


class BatchedSeed:
    def __init__(self, parts: Parts) -> None:
        _check_needs_no_trainer(parts)
        game, self.data, method = parts.game, parts.data, parts.method
        method.prepare(self.data)
        self.outcome = Outcome()
        field = checked_field(game, self.data, method.second_order)
        layout = field.layout
        self.tensors = [
            tensor.to(layout.dtype) if tensor.is_floating_point() else tensor
            for tensor in self.data.tensors or ()
        ]
        self.field = holding(field, field.buffers, self.tensors)
        (monitor,) = (each for each in parts.monitors if isinstance(each, ConvergenceMonitor))
        self.measures = Measures(holding(field, field.buffers, self.tensors), monitor.exact_up_to)
        self._optimizer, self._scheduler = settle(method, self.field)
        self._first_step_sizes = for_each_player(method.choice.lr, layout)
        self.rule = Rule(method)
        momentum = plain_momentum(self._optimizer)
        if momentum is None:
            raise NotTraceable("its optimiser is not plain SGD")
        scheduler = self._scheduler
        if isinstance(scheduler, ReduceLROnPlateau) or getattr(scheduler, "cycle_momentum", False):
            raise NotTraceable("its scheduler needs a metric, or changes the momentum")
        self.momentum = momentum

    def start(self) -> dict[str, Tensor]:
        """This seed's part of what a BatchedStep holds."""
        x = self.field.layout.read()
        held = {"x": x, "before": x, "velocity": torch.zeros_like(x)}
        held |= {f"state/{key}": value for key, value in self.rule.start(self.field, x).items()}
        held |= {f"buffer/{key}": value for key, value in self.field.buffers.items()}
        return held | {f"data/{k}": tensor for k, tensor in enumerate(self.tensors)}

    def step_sizes(self, first: int) -> Floats:
        """For the next block: [step], or [step, player] where the players' differ."""
        scheduler, groups = self._scheduler, self._optimizer.param_groups
        if scheduler is None:
            table = np.tile(self._first_step_sizes, (BLOCK, 1))
        elif type(scheduler) is DecreasingLR:
            # In one go: stepping it would take longer than the steps.
            steps = np.arange(first, first + BLOCK)
            table = np.stack([scheduler.at(steps, lr) for lr in self._first_step_sizes], axis=1)
        else:
            self._optimizer._opt_called = True  # type: ignore[attr-defined]  # or it would warn
            table = np.empty((BLOCK, len(groups)))
            for row in table:
                row[:] = [float(group["lr"]) for group in groups]
                scheduler.step()
            return table  # such a scheduler may treat the players differently
        return table[:, 0] if len(set(self._first_step_sizes)) == 1 else table

    def first_step(self, x: Tensor, state: State, lr: Tensor) -> Tensor:
        """x after one step, by the code that `fit` runs."""
        field, layout = self.field.fresh(self.field.buffers), self.field.layout
        lr = spread(lr, layout) if lr.ndim else lr
        draw = self.data.draw(0).moved(layout.device, layout.dtype)
        d, _ = self.rule.direction(field, x, state, draw, lr)
        if any(not torch.equal(new, field.buffers[key]) for key, new in field.advanced.items()):
            raise NotTraceable("its buffers change as it trains")
        return x - lr * d


def _check_needs_no_trainer(parts: Parts) -> None:
    game, data, method = parts.game, parts.data, parts.method
    plain_data = type(data).take in (GameDataModule.take, FiniteSumDataModule.take)
    if data.tensors is None or not plain_data or type(data).draw is not GameDataModule.draw:
        raise NotTraceable("its data is not a fixed set of tensors")
    if not method.can_be_batched():
        raise NotTraceable("its method calls the optimiser itself")
    options = parts.trainer_options
    if options.get("callbacks") or options.get("accelerator", "cpu") not in ("cpu", "auto"):
        raise NotTraceable("its trainer has callbacks or an accelerator")
    for owner, base in (game, Game), (method, Method):
        hooks = [name for name in dir(base) if name.startswith("on_") and "checkpoint" not in name]
        for hook in (*hooks, "setup", "after_step", "training_step"):
            if getattr(type(owner), hook, None) is not getattr(base, hook, None):
                raise NotTraceable(f"{type(owner).__name__} has the hook {hook}")
    if any(monitor.every and monitor.suits(game) for monitor in parts.monitors[1:]):
        raise NotTraceable("it has monitors that need a trainer")
