"""A run's TensorBoard logger."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from hamgan.runs.events import EventFile, UploadedEvents
from hamgan.support.files import is_url
from hamgan.support.private import summary_writer


class RunLogger(TensorBoardLogger):
    """Writes nothing until it is opened, so that a run which is refused leaves no folder."""

    def __init__(self) -> None:
        super().__init__(save_dir=".", name="", version="", default_hp_metric=False)
        self.folder = Path()
        self.enabled = True
        self._writer: SummaryWriter | None = None

    def open(self, folder: Path, step: int, writing: bool = True) -> None:
        self.folder = folder
        if writing and self.enabled:
            resumed = any(folder.glob("events.out.*"))
            # TensorBoard drops what a killed run logged after its checkpoint.
            first_step = step + 1 if step else 0
            kind = UploadedEvents if is_url(folder) else EventFile
            self._events = kind(folder, first_step if resumed else None)
            self._writer = summary_writer(self._events, str(folder))

    @property
    def log_dir(self) -> str:
        return str(self.folder)

    @property
    def experiment(self) -> Any:
        return DummyLogger().experiment if self._writer is None else self._writer

    def describe(self, settings: dict[str, Any], metrics: dict[str, float]) -> None:
        """Fill the HParams tab. Unlike `log_hyperparams`, this adds no point to the curves."""
        if self._writer is None:
            return
        shown = {
            key: value if isinstance(value, int | float | str) else str(value)[:200]
            for key, value in settings.items()
            if value is not None
        }
        for summary in hparams(shown, metrics):
            self._events.add_summary(summary)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._writer is not None:
            scalars = {tag: float(value) for tag, value in metrics.items()}
            self._events.add_scalars(scalars, step or 0, time.time())

    def flush(self) -> None:
        if self._writer is not None:
            self._events.flush()

    def save(self) -> None:
        """Do nothing, since the run's config.yaml replaces Lightning's hparams.yaml."""

    def finalize(self, status: str) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            self._events.close()
