"""The Lightning trainer, as hamgan's commands set it up."""

import logging
import warnings
from typing import Any

import lightning as L
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden

from hamgan.games.trainer_support import check_precision, check_trainer, unsupported_strategy
from hamgan.runs.checkpoint_file import SafeCheckpointIO
from hamgan.support.errors import InputError

TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "default_root_dir": "runs",
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "num_sanity_val_steps": 0,
}


def new_trainer(options: dict[str, Any]) -> L.Trainer:
    options = TRAINER_DEFAULTS | options
    if options.get("accelerator", "auto") == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # not Apple's MPS, which has no float64
    plugins = options.get("plugins") or []
    options["plugins"] = [
        SafeCheckpointIO(),
        *(plugins if isinstance(plugins, list) else [plugins]),
    ]
    # Before Lightning swaps the one for another, or advises a GPU for the other.
    check_precision(options.get("precision") or "32-true")
    if str(strategy := options.get("strategy")).startswith(("fsdp", "deepspeed")):
        raise unsupported_strategy(str(strategy))
    try:
        trainer = L.Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError) as error:
        raise InputError(f"The trainer cannot be made: {error}") from error
    check_trainer(trainer)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        skip_idle_hooks(callback)
    return trainer


def skip_idle_hooks(owner: L.Callback | L.LightningModule) -> None:
    """Lightning enters its profiler for every hook that it can call, even an empty one."""
    for hook in "on_train_batch_start", "on_before_optimizer_step", "on_train_batch_end":
        if not is_overridden(hook, owner):
            setattr(owner, hook, None)


def quieten_lightning() -> None:
    """Leave out its banner and tips, and warnings that a user can do nothing about."""
    for name in "lightning.pytorch", "lightning.fabric":
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*LeafSpec.*", FutureWarning)
    warnings.filterwarnings("ignore", "GPU available but not used")
