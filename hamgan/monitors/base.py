"""When a monitor measures, and where its numbers go."""

import math
import time
from typing import Any

import lightning as L
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from hamgan.core.field import Field
from hamgan.core.first_pass import checked_field
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.games.trainer_support import attach
from hamgan.methods.base import Method
from hamgan.methods.solver import Solver
from hamgan.support.errors import check_count


class Monitor(L.Callback):
    """Measures at step 0, at intervals, at the end, and in `validate`.

    Attributes:
        latest: The last measurements.
        latest_step: The step that they were made at.
        seconds: The processor time that measuring has taken.
    """

    game: Game
    data: GameDataModule
    field: Field
    stepper: Solver | None
    trainer: L.Trainer | None = None

    def __init__(self, every: int | None) -> None:
        if every is not None:
            check_count("every", every, least=0)
        self.every = every
        self.latest: dict[str, float] = {}
        self.latest_step = -1
        self.seconds = 0.0

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        """The numbers to log for the point x, which need not be the game's own parameters."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Called once `game`, `data` and `field` are there."""

    def default_interval(self) -> int:
        return 1000

    def suits(self, game: Game) -> bool:
        return True

    def preview(self, field: Field) -> dict[str, float]:
        """The measurements at the game's present point, without a trainer."""
        self.game, self.data, self.field = field.game, field.data, field
        self.stepper, self.final = None, False
        self.prepare()
        return self.measure(field.layout.read(), 0)

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self.game, self.data = attach(trainer, pl_module)
        self.trainer = trainer
        self.interval = 0
        if self.suits(self.game):
            self.interval = self.default_interval() if self.every is None else self.every

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self.interval:
            return
        self.stepper = next(
            (c.stepper for c in trainer.callbacks if isinstance(c, Method)),  # type: ignore[attr-defined]
            None,
        )
        self._prepare()
        if trainer.global_step == 0:
            self.latest_step = -1
            self.log_now()

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if self.interval and trainer.global_step % self.interval == 0:
            self.log_now()

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self.interval:
            self.log_now(final=True)

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self.interval or trainer.state.fn != "validate":
            return
        if trainer.ckpt_path:  # Lightning restores callbacks for `fit` alone
            saved = torch.load(trainer.ckpt_path, map_location="cpu", weights_only=True)
            if state := saved["callbacks"].get(self.state_key):
                self.load_state_dict(state)
        self.stepper, self.final = None, True
        with torch.inference_mode(False), torch.enable_grad(), self._own_random_numbers():
            self._prepare()
            self.latest = self.measure(self.field.layout.read(), max(self.latest_step, 0))
        for key, value in self.latest.items():
            pl_module.log(key, torch.tensor(value, dtype=torch.float64), sync_dist=True)

    def state_dict(self) -> dict[str, Any]:
        return {"latest": self.latest, "latest_step": self.latest_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.latest, self.latest_step = state_dict["latest"], state_dict["latest_step"]

    def writers(self) -> list[Any]:
        """The TensorBoard writers, for pictures."""
        loggers = self.trainer.loggers if self.trainer and self.trainer.is_global_zero else []
        return [each.experiment for each in loggers if isinstance(each, TensorBoardLogger)]

    def _prepare(self) -> None:
        assert self.trainer is not None
        with self.trainer.precision_plugin.forward_context():
            self.field = checked_field(self.game, self.data)
            self.prepare()

    def log_now(self, final: bool = False) -> None:
        """Measure and log, unless that has been done at this step."""
        assert self.trainer is not None
        trainer, step = self.trainer, self.trainer.global_step
        if step == self.latest_step:
            return
        assert self.stepper is not None
        began = time.process_time()
        self.final = final or step == trainer.max_steps
        with trainer.precision_plugin.forward_context(), self._own_random_numbers():
            self.latest, self.latest_step = self.measure(self.stepper.output(), step), step
        if step > 0 and step % self.interval == 0:
            self.stepper.observe(self.latest)
        for key, value in self.latest.items():
            trainer.callback_metrics[key] = torch.tensor(value, dtype=torch.float64)
        for logger in trainer.loggers:
            logger.log_metrics(with_logarithms(self.latest), step)
        self.seconds += time.process_time() - began

    def _own_random_numbers(self) -> Any:
        return torch.random.fork_rng(devices=[])


def with_logarithms(metrics: dict[str, float]) -> dict[str, float]:
    """TensorBoard stores float32, where 1e-50 is 0, and its axes start out linear."""
    return metrics | {
        f"log10/{key.replace('/', '_')}": math.log10(value)
        for key, value in metrics.items()
        if key.endswith("relative") and 0 < value < math.inf
    }
