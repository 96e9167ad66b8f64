"""The Lightning trainer, as hamgan's commands set it up."""

import itertools
import logging
import warnings
from typing import Any

import lightning as L
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities.model_helpers import is_overridden

from hamgan.games.base import Game
from hamgan.games.trainer_support import (
    callbacks_of,
    check_precision,
    check_trainer,
    unsupported_strategy,
)
from hamgan.monitors.base import Monitor
from hamgan.runs.checkpoint_file import SafeCheckpointIO
from hamgan.runs.slurm import ignore_hpc_checkpoints
from hamgan.support.errors import InputError

_HOOKS_OF_A_STEP = "on_train_batch_start", "on_before_optimizer_step", "on_train_batch_end"
_VALIDATION_HOOKS = {
    name
    for name in (*dir(L.Callback), *dir(L.LightningModule))
    if "validation" in name or "sanity" in name
}
TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "default_root_dir": "runs",
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "num_sanity_val_steps": 0,
}


def new_trainer(game: Game, options: dict[str, Any], fitting: bool = True) -> L.Trainer:
    options = TRAINER_DEFAULTS | options
    if options.get("accelerator", "auto") == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Apple's MPS only on request
    plugins = as_list(options.get("plugins"))
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        options["plugins"] = [SafeCheckpointIO(), *plugins]
    # Check these before Lightning changes the precision, or advises a GPU for the strategy.
    check_precision(options.get("precision") or "32-true")
    if str(strategy := options.get("strategy")).startswith(("fsdp", "deepspeed")):
        raise unsupported_strategy(str(strategy))
    if any(word in str(strategy) for word in ("spawn", "fork", "notebook")):
        raise InputError(f"The strategy {strategy} is for Python programs. Here, use ddp.")
    try:
        trainer = L.Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError) as error:
        raise InputError(f"The trainer cannot be made: {error}") from error
    check_trainer(trainer)
    ignore_hpc_checkpoints(trainer)
    if fitting:
        _disable_unused_hooks(trainer, game)
    return trainer


def as_list(given: Any) -> list[Any]:
    """Return as a list a Trainer argument that may be one item, a list, or a boolean."""
    if given is None or isinstance(given, bool):
        return []
    return given if isinstance(given, list) else [given]


def _disable_unused_hooks(trainer: L.Trainer, game: Game) -> None:
    """Lightning enters its profiler even for an empty hook, and validates even if unused."""
    owners = [game, *callbacks_of(trainer)]
    if isinstance(trainer.profiler, PassThroughProfiler):  # type: ignore[attr-defined]
        for owner, hook in itertools.product(owners, _HOOKS_OF_A_STEP):
            is_off = isinstance(owner, Monitor) and (owner.every == 0 or not owner.suits(game))
            if not is_overridden(hook, owner) or (
                is_off and type(owner).__module__.startswith("hamgan.")
            ):
                setattr(owner, hook, None)
    if not any(map(_takes_part_in_validation, owners)):
        trainer.limit_val_batches = 0


def _takes_part_in_validation(owner: L.LightningModule | L.Callback) -> bool:
    """Return whether it has a validation hook that is neither hamgan's nor Lightning's default."""
    hooks = [getattr(owner, name) for name in _VALIDATION_HOOKS if hasattr(owner, name)]
    bases = "hamgan.", "lightning.pytorch.core.", L.Callback.__module__
    return any(not getattr(hook, "__module__", "").startswith(bases) for hook in hooks)


def quieten_lightning() -> None:
    """Silence Lightning's banner and tips, and warnings that a user can do nothing about."""
    for name in "lightning.pytorch", "lightning.fabric":
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*LeafSpec.*", FutureWarning)
    warnings.filterwarnings("ignore", r"(?s).*(JsonargparseDeprecationWarning|From v5\.0\.0)")
    warnings.filterwarnings("ignore", "Checkpoint directory .* exists")  # in a resumed run
    warnings.filterwarnings("ignore", "GPU available but not used")
    warnings.filterwarnings("ignore", "Using ModelCheckpoint with manual optimization")
