"""Runs one seed through a Lightning trainer: the way that works for every game and method."""

import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

import lightning as L
from torch import Tensor

from hamgan.compare.plan import SETTLED, Budget, Outcome
from hamgan.compare.seed_run import Builder, SeedRun
from hamgan.methods.implicit import Implicit
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.runs.checkpoints import Checkpoints
from hamgan.runs.record import Record
from hamgan.runs.trainer import new_trainer, quieten_lightning
from hamgan.support.errors import DivergedError, InputError

_SLOW_POINTS = 10  # for the other monitors, such as sample quality


def run_through_trainer(builder: Builder, seed: int, folder: Path) -> Outcome:
    config = builder.config | {"seed_everything": seed}
    return _fit(builder.build(seed), config, builder.setting.budget, folder)


def first_step_through_trainer(builder: Builder) -> tuple[SeedRun, list[str]]:
    """Take one step of seed 0, and return that run and the keys that it logs."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        run, config = builder.build(0), builder.config | {"seed_everything": 0}
        first, *_ = _fit(run, config, Budget("steps", 1, 1), Path(folder)).rows
    return run, [key for key in first if "/" in key]


def _fit(run: SeedRun, config: dict[str, Any], budget: Budget, folder: Path) -> Outcome:
    quieten_lightning()
    steps = int(budget.amount) if budget.unit == "steps" else -1
    config["trainer"] = config["trainer"] | {"max_steps": steps}
    record, tracker = Record(config, "run", folder), _BudgetCallback(budget, run)
    own = run.trainer_options.pop("callbacks", [])
    callbacks = [run.method, *own, *run.monitors, tracker, record, Checkpoints(every=2**62)]
    options = {"max_steps": steps, "max_epochs": -1, "enable_progress_bar": False}
    trainer = new_trainer(
        run.game, run.trainer_options | options | {"callbacks": callbacks, "logger": record.logger}
    )
    outcome = tracker.outcome
    try:
        trainer.fit(run.game, datamodule=run.data)
        outcome.status = "finished"
        ending = run.method.outcome
        if ending and ending.kind in ("solved", "stalled") and not tracker.has_spent_all:
            outcome.rows[-1][SETTLED] = 1.0
    except DivergedError as error:
        outcome.status = "diverged"
        outcome.rows.append({"step": error.step, "seconds": tracker.seconds})
    except (RuntimeError, ValueError) as error:
        if not (trainer.global_step and _was_given_nan(error)):
            raise
        outcome.status = "diverged"
        outcome.rows.append({"step": trainer.global_step + 1, "seconds": tracker.seconds})
    except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM
        raise KeyboardInterrupt from None
    finally:
        record.release()
    record.close(trainer, outcome.status, int(outcome.rows[-1]["step"]))
    return outcome


def _was_given_nan(error: Exception) -> bool:
    """Some functions, such as binary_cross_entropy, raise an error once a run has diverged."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    tensors = (each for each in frame.f_locals.values() if isinstance(each, Tensor))
    return not isinstance(error, InputError) and any(each.isnan().any() for each in tensors)


class _BudgetCallback(L.Callback):
    """Triggers the monitors at each mark of the budget, and stops the run at the last one."""

    def __init__(self, budget: Budget, run: SeedRun) -> None:
        self.budget = budget
        self.run = run
        self.outcome = Outcome()
        self.seconds = 0.0
        self.has_spent_all = False
        self._mark = budget.next_mark(0)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._add_row(0)
        self._clock_at_start = self._clock()

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        step, budget, solver = trainer.global_step, self.budget, self.run.method.solver
        assert solver is not None
        clock, is_implicit = self._clock(), isinstance(self.run.method, Implicit)
        if step == 1 and not is_implicit:  # the first step may have compiled
            self._clock_at_start = clock
        self.seconds = clock - self._clock_at_start
        spent = {"steps": step, "gradients": solver.cost, "seconds": self.seconds}[budget.unit]
        if spent < self._mark and not is_implicit:  # Its few steps may all precede the first mark.
            return
        self._mark = budget.next_mark(spent)
        self.has_spent_all = final = spent >= budget.amount
        trainer.should_stop |= final
        slow_are_due = len(self.outcome.rows) % max(1, budget.points // _SLOW_POINTS) == 0
        for monitor in self.run.monitors:
            due = final or slow_are_due or isinstance(monitor, ConvergenceMonitor)
            if monitor.interval and due:
                monitor.log_now(final)
        self._add_row(step)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self.outcome.rows[-1]["step"] != trainer.global_step:  # a callback stopped the run
            self._add_row(trainer.global_step)

    def _clock(self) -> float:
        return time.process_time() - sum(monitor.seconds for monitor in self.run.monitors)

    def _add_row(self, step: int) -> None:
        row = {"step": step, "seconds": self.seconds}
        for monitor in self.run.monitors:
            row |= monitor.latest if monitor.latest_step == step else {}
        self.outcome.rows.append(row)
