"""Says at the start of a run how long it will take."""

import math
import sys
import time
from typing import Any

import lightning as L
from torch.optim.lr_scheduler import LinearLR
from tqdm import tqdm

_SKIPPED_STEPS = 2  # They compile, allocate and measure the starting point.
_CYCLE = 4  # steps, so that a lazy penalty has its share
_ENOUGH_SECONDS = 3.0


class Forecast(L.Callback):
    """Times the first few seconds of steps. A run that is over by then needs no forecast."""

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._steps, self._is_due = -_SKIPPED_STEPS, trainer.is_global_zero

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if not self._is_due:
            return
        self._steps += 1
        if self._steps <= 0:
            self._began = time.monotonic()
        elif not self._steps % _CYCLE and time.monotonic() - self._began >= _ENOUGH_SECONDS:
            self._is_due = False
            seconds = (time.monotonic() - self._began) / self._steps
            if trainer.global_step < (total := trainer.estimated_stepping_batches) < math.inf:
                tqdm.write(_forecast(trainer, int(total), seconds), file=sys.stderr)


def _forecast(trainer: L.Trainer, total: int, seconds: float) -> str:
    remaining = duration((total - trainer.global_step) * seconds)
    text = f"At {seconds:.2g} s a step, it will take about {remaining} to reach step {total:,}."
    for scheduler in (config.scheduler for config in trainer.lr_scheduler_configs):
        is_decay = isinstance(scheduler, LinearLR) and scheduler.end_factor < scheduler.start_factor
        if is_decay and (end := scheduler.total_iters) != total:  # type: ignore[attr-defined]
            text += (
                f" The step size falls until step {end:,}; a new run fits that to its length "
                f"with --method.scheduler.total_iters {total}."
            )
    return text


def duration(seconds: float) -> str:
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
