"""A progress bar of steps and H, cheap enough for a step that takes microseconds."""

import sys
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


def progress_bar(**options: Any) -> tqdm:
    # A log file gets a line now and then, not five a second.
    return tqdm(mininterval=0.2 if sys.stderr.isatty() else 20, dynamic_ncols=True, **options)


class StepBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None
        self._shown: Any = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if not self._enabled:
            return
        if self._bar is None:  # after the first step, so that compiling does not skew the rate
            total = trainer.max_steps if trainer.max_steps > 0 else None
            self._bar = progress_bar(total=total, initial=trainer.global_step, unit="step")
        else:
            self._bar.update()
        if self._bar.n % 10 == 1:
            self._show_hamiltonian(trainer)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._show_hamiltonian(trainer)
        self.close()

    def on_exception(self, *_: Any) -> None:
        self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _show_hamiltonian(self, trainer: L.Trainer) -> None:
        value = trainer.callback_metrics.get("hamiltonian/value")
        if self._bar is not None and value is not None and value is not self._shown:
            self._shown = value
            self._bar.set_postfix_str(f"H={value:.3g}", refresh=False)
