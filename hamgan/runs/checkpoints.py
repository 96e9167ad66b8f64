"""Decides when a run saves its checkpoints."""

import math
from pathlib import Path
from typing import Any, Literal

import lightning as L
from lightning.pytorch.callbacks import Checkpoint

from hamgan.games.trainer_support import callbacks_of
from hamgan.metrics import higher_is_better
from hamgan.monitors.base import Monitor
from hamgan.runs.logger import RunLogger
from hamgan.runs.record import Record, flattened
from hamgan.support.errors import InputError, check_count


class Checkpoints(Checkpoint):
    """Saves checkpoints/last.ckpt at the start, at intervals and at the end.

    Args:
        every: The number of steps between saves.
        best: A metric, such as quality/frechet. The step where it was best is kept as best.ckpt.
        mode: Whether "min" or "max" is best. The default follows the metric.
    """

    def __init__(
        self, every: int = 1000, best: str | None = None, mode: Literal["min", "max"] | None = None
    ) -> None:
        check_count("every", every)
        self.every = every
        self.best = best
        self.sign = -1 if mode == "max" or (mode is None and higher_is_better(best or "")) else 1
        self.best_score = math.inf
        self.best_step = -1
        self._metric_changed = False

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._monitors = [each for each in callbacks_of(trainer, Monitor) if each.interval]
        logged = [key for monitor in self._monitors for key in monitor.latest]
        if self.best is not None and self.best not in logged and trainer.global_step == 0:
            raise InputError(
                f"checkpoint.best is {self.best}, which this run does not log. "
                f"Choose one of {', '.join(logged)}."
            )
        if self._metric_changed or not (self._folder(trainer) / "best.ckpt").exists():
            self.best_score = math.inf
        for monitor in self._monitors if self._metric_changed else ():
            monitor.latest_step = -1
            monitor.log_now()
        self._save(trainer, last=True)

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        due = trainer.global_step % self.every == 0
        if due or self.best is not None:
            self._save(trainer, last=due)

    def on_train_epoch_end(self, trainer: L.Trainer, *_: Any) -> None:
        self._save(trainer, last=False)  # a monitor may have measured for another callback

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._save(trainer, last=True)

    def on_load_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Note changed features or sample counts, which make the old best score meaningless."""
        section = "quality" if str(self.best).startswith("quality/") else "monitor"
        configs = checkpoint["hamgan"].get("config", {}), callbacks_of(trainer, Record)[0].config
        before, now = (flattened(config.get(section) or {}) for config in configs)
        shared = before.keys() & now.keys() - {"every", "extra"}
        self._metric_changed = bool(self.best) and any(before[k] != now[k] for k in shared)

    def state_dict(self) -> dict[str, Any]:
        return {
            "best": self.best,
            "sign": self.sign,
            "score": self.best_score,
            "step": self.best_step,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (state_dict["best"], state_dict["sign"]) == (self.best, self.sign):
            self.best_score, self.best_step = state_dict["score"], state_dict["step"]

    def _save(self, trainer: L.Trainer, last: bool) -> None:
        step = trainer.global_step
        for monitor in self._monitors:
            if monitor.latest_step == step and self.best in monitor.latest:
                score = self.sign * monitor.latest[self.best]
                is_new = step != self.best_step or last
                if is_new and score <= self.best_score and score < math.inf:  # false for NaN
                    self.best_score, self.best_step = score, step
                    self._write(trainer, "best.ckpt")
        if last:
            self._write(trainer, "last.ckpt")

    def _write(self, trainer: L.Trainer, name: str) -> None:
        trainer.save_checkpoint(str(self._folder(trainer) / name), weights_only=False)

    @staticmethod
    def _folder(trainer: L.Trainer) -> Path:
        own = next(logger for logger in trainer.loggers if isinstance(logger, RunLogger))
        return own.folder / "checkpoints"
