"""When a monitor measures, and where its numbers go."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import lightning as L
import torch
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.core.checks.first_pass import checked_field
from hamgan.core.chunking import Chunks
from hamgan.core.field import Field
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game, game_and_data
from hamgan.games.trainer_support import callbacks_of, default_dtype
from hamgan.methods.base import Method
from hamgan.monitors.measures import largest_chunk
from hamgan.solver.solver import Solver
from hamgan.support.devices import float64_device
from hamgan.support.errors import check_count
from hamgan.support.files import open_to_read
from hamgan.support.private import checkpoint_triggers
from hamgan.support.randomness import seeded


class Monitor(L.Callback):
    """Measures at step 0, at intervals, at the end, and in `validate` and `test`.

    It also measures whenever a callback such as ModelCheckpoint is about to read one of its keys.

    Attributes:
        latest: The last measurements.
        latest_step: The step at which they were made.
        seconds: The processor time that measuring has taken.
    """

    game: Game
    data: GameDataModule
    field: Field
    solver: Solver | None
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
        self.game, self.data = cast(Game, field.game), cast(GameDataModule, field.data)
        self.field = field
        self.solver, self.final = None, False
        self.prepare()
        return self.measure(field.layout.read(), 0)

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self.trainer, self.interval = trainer, 0
        self._intervals: set[int] = set()
        self._is_read_by_epoch = False
        if stage != "fit" and trainer.datamodule is None:  # type: ignore[attr-defined]
            return  # the user's own loaders, for their own steps
        self.game, self.data = game_and_data(trainer, pl_module)
        self._modes = {module: module.training for module in pl_module.modules()}
        if self.suits(self.game):
            self.interval = self.default_interval() if self.every is None else self.every

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self.interval:
            return
        self.solver = callbacks_of(trainer, Method)[0].solver
        self._modes = {module: module.training for module in pl_module.modules()}
        with default_dtype(trainer):
            self._prepare()
        if trainer.global_step == 0 or not self.latest:
            self.latest_step = -1
            self.log_now()
        self._publish()
        readers = [each for each in callbacks_of(trainer) if self._is_read_by(each)]
        in_steps = {checkpoint_triggers(reader)[0] for reader in readers}
        self._intervals, self._is_read_by_epoch = {self.interval, *in_steps} - {0}, 0 in in_steps

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        for every in self._intervals:
            if trainer.global_step % every == 0:
                self.log_now()

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._is_read_at_an_end(trainer):
            self.log_now()

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self.interval:
            self.log_now(final=True)

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.state.fn != "fit":
            self.on_test_epoch_end(trainer, pl_module)

    def on_validation_batch_end(self, trainer: L.Trainer, *_: Any, **__: Any) -> None:
        if self._is_read_at_an_end(trainer):
            with self._as_in_training():
                self.log_now()

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self.interval:
            return
        if trainer.ckpt_path:  # Lightning may restore callbacks for `fit` alone
            with open_to_read(trainer.ckpt_path) as file:
                saved = torch.load(file, map_location="cpu", weights_only=True)
            if state := saved.get("callbacks", {}).get(self.state_key):
                self.load_state_dict(state)
        self.solver, self.final = None, True
        with self._as_in_training(), default_dtype(trainer):
            self._prepare()
            with seeded(0, self.field.layout.device):
                self.latest = self.measure(self.field.layout.read(), max(self.latest_step, 0))
        device = float64_device(self.field.layout.device)  # NCCL takes no tensor of the CPU.
        for key, value in self.latest.items():
            logged = torch.tensor(value, dtype=torch.float64, device=device)
            pl_module.log(key, logged, sync_dist=True)

    def state_dict(self) -> dict[str, Any]:
        return {"latest": self.latest, "latest_step": self.latest_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.latest, self.latest_step = state_dict["latest"], state_dict["latest_step"]

    def writers(self) -> list[Any]:
        """The TensorBoard writers, for pictures."""
        loggers = self.trainer.loggers if self.trainer and self.trainer.is_global_zero else []
        return [each.experiment for each in loggers if isinstance(each, TensorBoardLogger)]

    def log_now(self, final: bool = False) -> None:
        """Measure and log, unless that has been done at this step."""
        assert self.trainer is not None
        trainer, step, solver = self.trainer, self.trainer.global_step, self.solver
        if step == self.latest_step:
            return
        assert solver is not None
        began = time.process_time()
        self.final = final or step == trainer.max_steps
        with default_dtype(trainer), seeded(0, solver.layout.device):
            self.latest, self.latest_step = self._measure_what_is_saved(trainer, solver), step
        plateau: Any = solver.scheduler
        is_due = isinstance(plateau, ReduceLROnPlateau) and step > 0 and step % self.interval == 0
        if is_due and plateau.monitor in self.latest:
            plateau.step(self.latest[plateau.monitor])
        self._publish()
        for logger in trainer.loggers:
            logger.log_metrics(with_logarithms(self.latest), step)
        self.seconds += time.process_time() - began

    def _measure_what_is_saved(self, trainer: L.Trainer, solver: Solver) -> dict[str, float]:
        """Under WeightAveraging that is the average, which its validation hooks swap in and out."""
        if not (averages := callbacks_of(trainer, WeightAveraging)):
            return self.measure(solver.output(), trainer.global_step)
        with ExitStack() as stack:
            for each in () if trainer.validating else averages:
                each.on_validation_epoch_start(trainer, self.game)
                stack.callback(each.on_validation_epoch_end, trainer, self.game)
            return self.measure(solver.layout.read(), trainer.global_step)

    def _prepare(self) -> None:
        # The solver has checked its field. A copy of it shares nothing that measuring changes.
        field = self.solver.field if self.solver else checked_field(self.game, self.data)
        chunks = Chunks(largest_chunk(self.data))
        self.field = field.for_checks().fresh(field.layout.buffers(), chunks)
        self.prepare()

    def _publish(self) -> None:
        assert self.trainer is not None
        for key, value in self.latest.items():
            self.trainer.callback_metrics[key] = torch.tensor(value, dtype=torch.float64)

    def _is_read_at_an_end(self, trainer: L.Trainer) -> bool:
        """Of an epoch, or of a validation within `fit`."""
        return self._is_read_by_epoch and trainer.state.fn == "fit" and not trainer.sanity_checking

    def _is_read_by(self, callback: L.Callback) -> bool:
        watched, filename = getattr(callback, "monitor", None), getattr(callback, "filename", None)
        return any(key == watched or f"{{{key}" in str(filename) for key in self.latest)

    @contextmanager
    def _as_in_training(self) -> Iterator[None]:
        """The game is what `losses` computes in training, whatever validation has switched off."""
        before = {module: module.training for module in self._modes}
        try:
            for module, training in self._modes.items():
                module.training = training
            with torch.inference_mode(False), torch.enable_grad():
                yield
        finally:
            for module, training in before.items():
                module.training = training


def with_logarithms(metrics: dict[str, float]) -> dict[str, float]:
    """TensorBoard stores float32, where 1e-50 is 0, and its axes start out linear."""
    return metrics | {
        f"log10/{key.replace('/', '_')}": math.log10(value)
        for key, value in metrics.items()
        if key.endswith("relative") and 0 < value < math.inf
    }
