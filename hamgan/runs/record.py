"""What a run leaves behind: its folder, config, hyperparameters and summary."""

import json
import math
from pathlib import Path
from typing import Any

import lightning as L
import yaml
from filelock import BaseFileLock
from lightning.pytorch.callbacks import ModelCheckpoint

from hamgan.games.trainer_support import callbacks_of
from hamgan.methods.base import Method
from hamgan.methods.implicit import Implicit
from hamgan.monitors.base import Monitor
from hamgan.runs.folder import lock, new_folder, read_summary
from hamgan.runs.logger import RunLogger
from hamgan.runs.slurm import Job
from hamgan.solver.outcome import Outcome
from hamgan.support.errors import InputError
from hamgan.support.files import as_path, is_url, store_errors, write_text
from hamgan.support.formats import CONFIG_FORMAT, SUMMARY_FORMAT, stamped_part
from hamgan.support.private import BUILT_BY_PARSER
from hamgan.support.shipped import REVISION

_HEADLINE = ("hamiltonian/relative", "distance/optimum_relative", "distance/generator")


class Record(L.Callback):
    """Opens the run's folder once the game, the data and the method have all been accepted.

    Args:
        config: The whole config, as plain values.
        name: The name of the folder below `default_root_dir` that holds this config's runs.
        folder: The folder that a resumed run continues in.
        step: The step that the run starts from.
        revision: The revision of the shipped configs when the run began.
        job: The SLURM job that the run belongs to.
    """

    describes_weights = True  # see InTrainer

    def __init__(
        self,
        config: dict[str, Any],
        name: str,
        folder: Path | None = None,
        step: int = 0,
        revision: int = REVISION,
        job: Job | None = None,
    ) -> None:
        self.config = config
        self.name = name
        self.revision = revision
        self.job = job
        self.logger = RunLogger()
        self.folder: Path | None = None
        self._resumed_in, self.first_step = folder, step
        self._without_a_step = Outcome(
            "out of steps", "no step was left. Raise --trainer.max_steps."
        )
        self._savers: list[ModelCheckpoint] = []
        self._lock: BaseFileLock | None = None

    def keep_files_of(self, savers: list[ModelCheckpoint]) -> None:
        """Send each ModelCheckpoint without a dirpath to the run's folder, as Lightning would."""
        self._savers += [saver for saver in savers if saver.dirpath is None]
        if (folder := self.folder or self._resumed_in) is not None:
            for saver in self._savers:
                saver.dirpath = str((folder / "checkpoints").resolve())

    def has_finished(self) -> bool:
        """Whether the run that is resumed had come to its end."""
        summary = read_summary(self._resumed_in) if self._resumed_in else {}
        return summary.get("status") == "finished" and summary.get("step") == self.first_step

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        outcome: Any = None
        if trainer.is_global_zero:
            try:
                parent = as_path(trainer.default_root_dir) / self.name
                outcome = self._resumed_in or new_folder(parent)
                # Nothing would release a bucket's lock if the run were killed.
                self._lock = None if is_url(outcome) else lock(outcome)
            except InputError as error:
                outcome = error
        if isinstance(outcome := trainer.strategy.broadcast(outcome), InputError):
            raise outcome
        self.folder = folder = outcome
        self.keep_files_of([])
        if trainer.is_global_zero:
            earlier = read_summary(folder)
            if earlier.get("outcome") and earlier.get("step") == self.first_step:
                self._without_a_step = Outcome(earlier["outcome"], earlier.get("advice", ""))
            with store_errors(folder):
                (folder / "summary.json").unlink(missing_ok=True)  # it is no longer true
            text = yaml.safe_dump(
                {"format": CONFIG_FORMAT} | self.config, sort_keys=False, allow_unicode=True
            )
            write_text(folder / "config.yaml", text)
            if self.job is not None:
                self.job.claim(folder)
        self.logger.open(folder, self.first_step, writing=trainer.is_global_zero)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """Log the hyperparameters. The monitors run first, so their metrics are known by now."""
        keys = ("seed_everything", "model", "data", "method")
        settings = flattened({key: self.config[key] for key in keys})
        self.logger.describe(settings, headline(latest_metrics(trainer)))
        for logger in trainer.loggers:
            if logger is not self.logger:
                logger.log_hyperparams(settings)

    def on_save_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.logger.flush()  # first, so that no resumed curve has a gap
        part = stamped_part(checkpoint)
        part.update(config=self.config, config_format=CONFIG_FORMAT, needs_trust=True)
        part.update(name=self.name, revision=self.revision)
        model = self.config["model"]
        arguments = model.get("init_args", {}) | model.get("dict_kwargs", {})
        checkpoint.setdefault(pl_module.CHECKPOINT_HYPER_PARAMS_KEY, arguments | BUILT_BY_PARSER)

    def close(self, trainer: L.Trainer, status: str, step: int) -> dict[str, float]:
        """Write summary.json. JSON has no NaN, so a metric that is not finite is left out."""
        metrics = {k: v for k, v in latest_metrics(trainer).items() if math.isfinite(v)}
        if self.folder is not None and trainer.is_global_zero:
            summary = {"format": SUMMARY_FORMAT, "status": status, "step": step, "metrics": metrics}
            outcome = self.outcome(trainer, status)
            summary |= {"outcome": outcome and outcome.kind, "advice": outcome and outcome.advice}
            write_text(self.folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        return metrics

    def outcome(self, trainer: L.Trainer, status: str) -> Outcome | None:
        """How a finished run ended. One that was resumed at its last step ends as it did then."""
        if status != "finished":
            return None
        has_stepped = trainer.global_step > self.first_step
        return callbacks_of(trainer, Method)[0].outcome if has_stepped else self._without_a_step

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()


def latest_metrics(trainer: L.Trainer) -> dict[str, float]:
    owners = callbacks_of(trainer, Monitor | Implicit)
    return {key: value for owner in owners for key, value in owner.latest.items()}


def headline(metrics: dict[str, float]) -> dict[str, float]:
    return {k: v for k, v in metrics.items() if k in _HEADLINE or k.startswith("quality/")}


def flattened(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a config to the keys that are typed on the command line, such as method.lr."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            inner = prefix if key in ("init_args", "dict_kwargs") else f"{prefix}{key}."
            flat.update(flattened(value, inner))
        elif key == "class_path":
            flat[prefix.removesuffix(".")] = value.rpartition(".")[2]
        else:
            flat[f"{prefix}{key}"] = value
    return flat
