"""The Lightning hooks that make, step, save and restore a method's solver."""

from traceback import extract_tb
from typing import Any, cast

import lightning as L
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.core.draw import Draw
from hamgan.games.base import OWN_LOOP, Game, game_and_data
from hamgan.games.trainer_support import callbacks_of, check_fit, default_dtype, is_mixed
from hamgan.solver import requeue, saved_run
from hamgan.solver.outcome import Outcome
from hamgan.solver.protocol import UpdateRule
from hamgan.solver.solver import Solver
from hamgan.solver.step_size import announce
from hamgan.support import legacy, private
from hamgan.support.errors import InputError, warn


class InTrainer(L.Callback):
    """The half of `Method` that a Trainer sees.

    Attributes:
        solver: The solver of the present or the last fit.
        outcome: How the last fit ended: its `kind`, such as "solved", and its `advice`.
    """

    solver: Solver | None = None
    outcome: Outcome | None = None
    stepper = legacy.alias("solver")
    #: Its part belongs even in a checkpoint of weights alone.
    describes_weights = True
    _checkpoint: dict[str, Any] | None = None  # while it is being resumed from
    _requeue: requeue.DelayedRequeue | None = None

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        if len(names := [type(each).__name__ for each in callbacks_of(trainer, InTrainer)]) > 1:
            raise InputError(f"The trainer has the methods {' and '.join(names)}. Keep one.")
        game, data = game_and_data(trainer, pl_module)
        check_fit(trainer, game)
        self._earlier, self.solver, self._checkpoint = self.solver, None, None
        self._has_stepped, self.outcome = False, None
        if trainer.global_step == 0:
            self._earlier = None
        elif self._earlier is None or self._earlier.game is not game:
            raise InputError("This trainer has trained another game or method. Make a new one.")
        interval = getattr(trainer, "val_check_interval", None)  # one of time sets none
        if isinstance(interval, int) and interval > data.epoch_length(limited=True):
            trainer.check_val_every_n_epoch = None  # it then counts across epochs

    def on_load_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.training:
            saved_run.check_resumable(checkpoint, pl_module, cast(UpdateRule, self))
            requeue.warn_of_another_job(trainer, checkpoint)
            self._checkpoint, self._earlier = checkpoint, None
            length = trainer.datamodule.epoch_length(limited=True)  # type: ignore[attr-defined]
            self._validation_to_come = private.place_in_epoch(checkpoint, length)

    def make_solver(self, trainer: L.Trainer, game: Game) -> Any:
        """The game's `configure_optimizers` calls this."""
        earlier, self._earlier, checkpoint = self._earlier, None, self._checkpoint
        saved = earlier.state_dict() if earlier else checkpoint and checkpoint["hamgan"]["run"]
        method, data = cast(UpdateRule, self), trainer.datamodule  # type: ignore[attr-defined]
        with default_dtype(trainer):
            self.solver = solver = Solver(method, game, data, saved)
            solver.check()
        if is_mixed(trainer.precision):
            solver.use_bfloat16()
        if trainer.is_global_zero:
            announce(method)
        if checkpoint is not None:
            legacy.migrate_optimizer_state(checkpoint, solver.optimizer, solver.layout)
        if earlier is not None:  # fit() again on the same trainer goes on from there
            solver.optimizer.load_state_dict(earlier.optimizer.state_dict())
            if solver.scheduler is not None and earlier.scheduler is not None:
                solver.scheduler.load_state_dict(earlier.scheduler.state_dict())
        if solver.scheduler is None or isinstance(solver.scheduler, ReduceLROnPlateau):
            return solver.optimizer
        return [solver.optimizer], [{"scheduler": solver.scheduler}]

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self.solver is None:
            raise self._bypassed(pl_module, "configure_optimizers")

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert self.solver is not None
        self.solver.begin()
        self._requeue = requeue.DelayedRequeue.if_needed(trainer)
        self._optimizer_step = _LightningStep(trainer, pl_module)
        if (checkpoint := self._checkpoint) is not None:
            saved_run.restore_generators(checkpoint, self.solver.layout.device)
            if trainer.is_global_zero:
                saved_run.say_if_inexact(self.solver.layout.device)
            trainer.callback_metrics.update(checkpoint["hamgan"].get("logged", {}))
            private.go_on_in_epoch(trainer, self._validation_to_come)
        self._checkpoint = None

    def take_step(self, game: Game, draw: Draw) -> Tensor:
        """The game's `training_step` calls this."""
        assert self.solver is not None
        self._has_stepped = True
        if not isinstance(draw, Draw) or draw.step != game.global_step:
            raise InputError(
                "The trainer's step and the data's draw disagree. Train from a hamgan data "
                "module, and make exactly one counted optimiser step for each draw."
            )
        if self._requeue is not None:
            self._requeue.run_if_due(game.trainer)
        return self.solver.step(draw, self._optimizer_step).total_loss()

    def on_exception(
        self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException
    ) -> None:
        in_step = any(f.name == "training_step" for f in extract_tb(exception.__traceback__))
        if in_step and isinstance(exception, Exception) and not self._has_stepped:
            raise self._bypassed(pl_module, "training_step") from exception

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self._has_stepped and is_overridden("training_step", pl_module, Game):
            raise self._bypassed(pl_module, "training_step")
        # A plateau scheduler follows a monitor's metric as it is measured, and any other here.
        scheduler: Any = self.solver and self.solver.scheduler
        if not isinstance(scheduler, ReduceLROnPlateau):
            return
        key = scheduler.monitor  # type: ignore[attr-defined]
        if any(key in getattr(each, "latest", ()) for each in callbacks_of(trainer)):
            return
        if key in trainer.callback_metrics:
            scheduler.step(float(trainer.callback_metrics[key]))
        else:
            warn(
                f"ReduceLROnPlateau follows {key}, which is not logged, so the step size will "
                "never change. Log it, or give its monitor an `every` above 0."
            )

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert self.solver is not None
        self.solver.end()
        self._requeue = None

    def on_save_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.solver is not None and self.solver.game is pl_module:
            saved_run.save_run(checkpoint, self.solver)
            requeue.note_job(checkpoint)
            # The end of an epoch may still be to come, and read them.
            checkpoint["hamgan"]["logged"] = dict(trainer.callback_metrics)

    def _bypassed(self, game: L.LightningModule, hook: str) -> InputError:
        return InputError(
            f"{type(game).__name__} has its own {hook}, so {type(self).__name__} takes no step. "
            f"Remove it, or call super().{hook} in it. {OWN_LOOP}"
        )


class _LightningStep:
    """Steps the optimiser through Lightning, so that its hooks see every turn."""

    def __init__(self, trainer: L.Trainer, game: L.LightningModule) -> None:
        self.trainer = trainer
        hooked = (
            is_overridden("on_before_optimizer_step", x) for x in (game, *callbacks_of(trainer))
        )
        parts = trainer.strategy, trainer.precision_plugin
        is_stock = all(type(part).__module__.startswith("lightning.") for part in parts)
        profiled = not isinstance(trainer.profiler, L.pytorch.profilers.PassThroughProfiler)  # type: ignore[attr-defined]
        self.watched = any(hooked) or profiled or not is_stock
        self.optimizer: Any = game.optimizers()

    def __call__(self, counted: bool) -> None:
        if counted:
            self.optimizer.step()
        else:
            self.trainer.strategy.optimizer_step(self.optimizer.optimizer, lambda: None)

    def count(self) -> None:
        private.count_step(self.optimizer)
