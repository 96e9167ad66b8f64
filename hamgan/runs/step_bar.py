"""A progress bar of steps and H, cheap enough for a step that takes microseconds."""

import math
import time
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from hamgan.support.progress import progress_bar


class StepBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None
        self._due = 0.0

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if not self._enabled:
            return
        if self._bar is None:  # after the first step, so that compiling does not skew the rate
            steps = trainer.estimated_stepping_batches
            total = steps if 0 < steps < math.inf else None
            self._bar = progress_bar(total=total, initial=trainer.global_step, unit="step")
        elif time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        self._show(trainer)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._show(trainer)
        self.close()

    def on_exception(self, *_: Any) -> None:
        self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _show(self, trainer: L.Trainer) -> None:
        if self._bar is None:
            return
        if (value := trainer.callback_metrics.get("hamiltonian/value")) is not None:
            self._bar.set_postfix_str(f"H={value:.3g}", refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)
