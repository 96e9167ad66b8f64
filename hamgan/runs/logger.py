"""A run's TensorBoard logger."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.fabric.loggers.logger import _DummyExperiment
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from hamgan.runs.events import EventFile, Writer


class RunLogger(TensorBoardLogger):
    """Writes nothing until it is opened, so that a run which is refused leaves no folder."""

    def __init__(self) -> None:
        super().__init__(save_dir=".", name="", version="", default_hp_metric=False)
        self._folder = Path()
        self.enabled = True

    def open(self, folder: Path, step: int, writing: bool = True) -> None:
        self._folder = folder
        if writing and self.enabled:
            resumed = any(folder.glob("events.out.*"))
            # TensorBoard drops what a killed run logged after its checkpoint.
            self._events = EventFile(
                folder, first_step=(step + 1 if step else 0) if resumed else None
            )
            self._experiment = Writer(self._events)

    @property
    def log_dir(self) -> str:
        return str(self._folder)

    @property
    def experiment(self) -> Any:
        return _DummyExperiment() if self._experiment is None else self._experiment

    def describe(self, settings: dict[str, Any], metrics: dict[str, float]) -> None:
        """Fill the HParams tab. Unlike `log_hyperparams`, this adds no point to the curves."""
        if self._experiment is None:
            return
        shown = {
            key: value if isinstance(value, int | float | str) else str(value)[:200]
            for key, value in settings.items()
            if value is not None
        }
        for summary in hparams(shown, metrics):
            self.experiment._get_file_writer().add_summary(summary)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._experiment is not None:
            scalars = {tag: float(value) for tag, value in metrics.items()}
            self._events.add_scalars(scalars, step or 0, time.time())

    def save(self) -> None:
        """The run's config.yaml takes the place of Lightning's hparams.yaml."""

    def finalize(self, status: str) -> None:
        writer, self._experiment = self._experiment, None
        if writer is not None:
            writer.close()
