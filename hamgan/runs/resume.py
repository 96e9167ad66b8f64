"""Checks that a checkpoint's config is safe to build, and that a resumed run matches it."""

import inspect
import sys
from importlib import import_module
from typing import Any

import lightning as L
from lightning.pytorch import accelerators, loggers, plugins, profilers, strategies
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset

from hamgan.runs.record import flattened
from hamgan.sources.source import Source
from hamgan.support.errors import InputError
from hamgan.support.formats import CONFIG_FORMAT, check_format, check_same_run

_KINDS = (
    nn.Module,
    Dataset,
    Source,
    Optimizer,
    LRScheduler,
    L.Callback,
    L.LightningDataModule,
    accelerators.Accelerator,
    loggers.Logger,
    plugins.ClusterEnvironment,
    profilers.Profiler,
    strategies.Strategy,
)
_NAMING_CODE = ("class_path", "optimizer", "optimizers", "scheduler", "loss")
_PRECISIONS = {"64": "64-true", "bf": "bf16-mixed"}
#: Settings that leave a run's meaning alone. The data itself is compared by its fingerprint, so
#: it may move.
_MAY_CHANGE = {
    "method.lr",
    "method.method.lr",
    "method.compile",
    "method.clip_norm",
    "method.checks",
    "data.steps_per_epoch",
    "data.source",
    "data.arrays",
    "data.batch_size",
    "data.num_workers",
    "data.chunk_size",
    "data.micro_batch_size",
}


def stored_config(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """Return a checkpoint's config, after checking that it builds only the parts of a run."""
    part = checkpoint["hamgan"]
    if "config" not in part:
        return None
    check_format("The checkpoint's config", part.get("config_format"), CONFIG_FORMAT)
    _check_kinds(part["config"])
    return part["config"]


def check_same_config(stored: dict[str, Any], config: dict[str, Any]) -> None:
    sections = ("model", "data", "method", "seed_everything")
    before, now = (flattened({key: each.get(key) for key in sections}) for each in (stored, config))
    before["trainer.precision"], now["trainer.precision"] = (
        _PRECISIONS.get(str(each["trainer"].get("precision"))[:2], "32-true")
        for each in (stored, config)
    )
    check_same_run({key: was for key, was in before.items() if key not in _MAY_CHANGE}, now)


def _check_kinds(value: Any, key: str = "") -> None:
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            _check_kinds(inner, str(inner_key).rpartition(".")[2])
    elif isinstance(value, list):
        for inner in value:
            _check_kinds(inner, key)
    elif isinstance(value, str) and key in _NAMING_CODE:
        if key != "class_path" and "." not in value:
            return
        found = _imported(value)
        is_kind = inspect.isclass(found) and issubclass(found, _KINDS)
        if not (is_kind or (key != "class_path" and _is_own_function(found, key))):
            raise InputError(
                f"The checkpoint names {value}, which is no game, network, method or other part "
                "of a run. It will not be built. If you trust it, give its config with --config "
                "and the checkpoint with --weights."
            )


def _is_own_function(found: Any, key: str) -> bool:
    if not inspect.isfunction(found) or _is_standard(found.__module__):
        return False
    parameters = inspect.signature(found).parameters.values()
    return sum(p.default is p.empty for p in parameters) == (2 if key == "loss" else 1)


def _is_standard(module: str) -> bool:
    return module.partition(".")[0] in sys.stdlib_module_names


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    if not module or _is_standard(module) or "__main__" in module:  # importing can run a program
        return None
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The checkpoint needs {path}, which cannot be imported ({error}). "
            "Run from the folder that holds its file."
        ) from error
