"""Which of Lightning's settings a game can be trained with. docs/lightning.md has the table."""

import logging
from contextlib import AbstractContextManager
from typing import Any

import lightning as L
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden

from hamgan.support.devices import can_hold
from hamgan.support.errors import InputError, warn
from hamgan.support.private import checkpoint_triggers, move_to_cpu, syncs_batch_norm

log = logging.getLogger("hamgan")

_ACCUMULATION = "Raise the data's batch_size, and set its micro_batch_size."
_REFUSED_CALLBACKS: dict[type, str] = {
    stock.BaseFinetuning: "It adds parameters in mid-run. Freeze and thaw them with "
    "requires_grad_ in a callback of your own, from on_train_start on.",
    stock.BatchSizeFinder: "`hamgan check` gives the memory of a step, and the data's "
    "micro_batch_size lowers it.",
    stock.GradientAccumulationScheduler: _ACCUMULATION,
    stock.LearningRateFinder: "A game has no one loss to judge by. Use lr: auto, or a grid in "
    "`hamgan compare`.",
    stock.ModelPruning: "It replaces parameters in mid-run. Prune with torch.nn.utils.prune "
    "before or after fit.",
    stock.StochasticWeightAveraging: "Use WeightAveraging, or the method's output='average'.",
}


def check_precision(precision: object) -> None:
    if str(precision).removesuffix("-true") not in ("32", "64") and not is_mixed(precision):
        raise InputError(
            f"The precision {precision} is not supported: second derivatives need float32's "
            "range, and the weights its digits. Use 32-true, 64-true or bf16-mixed."
        )


def is_mixed(precision: object) -> bool:
    return precision in ("bf16", "bf16-mixed")


def default_dtype(trainer: L.Trainer) -> AbstractContextManager[Any]:
    """Hooks run outside the precision's context. Autocast is for the method's passes alone."""
    if is_mixed(trainer.precision):
        return torch.autocast(trainer.strategy.root_device.type, enabled=False)
    return trainer.precision_plugin.forward_context()


def unsupported_strategy(name: str) -> InputError:
    return InputError(
        f"The strategy {name} is not supported, as every process needs whole parameters to "
        "differentiate twice. Use one device, or the strategy ddp."
    )


def check_trainer(trainer: L.Trainer) -> None:
    """Refuse what cannot work, and leave a device that cannot hold the game."""
    check_precision(trainer.precision)
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy) and type(strategy) is not DDPStrategy:
        raise unsupported_strategy(type(strategy).__name__)
    if reason := _why_not_on_device(trainer):
        log.info(f"Running on the CPU, as the device {strategy.root_device.type} {reason}.")
        move_to_cpu(trainer, CPUAccelerator())


def _why_not_on_device(trainer: L.Trainer) -> str | None:
    """On a Mac a default Trainer takes MPS, whatever the game needs."""
    device, game = trainer.strategy.root_device, trainer.lightning_module
    if not isinstance(trainer.strategy, SingleDeviceStrategy) or can_hold(device, torch.float64):
        return None
    if not can_hold(device, torch.float32):  # as in a virtual machine
        return "is listed, but cannot be used"
    tensors = [] if game is None else [*game.parameters(), *game.buffers()]
    if str(trainer.precision).startswith("64") or any(t.dtype == torch.float64 for t in tensors):
        return "has no float64, which this game is in"
    return None


def check_fit(trainer: Any, game: L.LightningModule) -> None:
    synced = trainer.world_size > 1 and syncs_batch_norm(trainer)
    refused = {
        "gradient_clip_val": (trainer.gradient_clip_val, "Use the method's clip_norm."),
        "accumulate_grad_batches": (trainer.accumulate_grad_batches != 1, _ACCUMULATION),
        "overfit_batches": (trainer.overfit_batches, "Give the data module a few samples."),
        "sync_batchnorm": (synced, "It has no second derivative. Use GroupNorm, or leave it out."),
    }
    for name, (given, advice) in refused.items():
        if given:
            raise InputError(f"The trainer's {name} does not apply to a game. {advice}")
    check_callbacks(callbacks_of(trainer))
    for hook in "on_before_backward", "on_after_backward", "configure_gradient_clipping":
        for owner in game, *callbacks_of(trainer):
            if hasattr(owner, hook) and is_overridden(hook, owner):
                warn(
                    f"{type(owner).__name__}.{hook} is never called, as a game has no one backward "
                    "pass. In on_before_optimizer_step, each parameter's grad holds the direction."
                )


def check_callbacks(callbacks: list[L.Callback]) -> None:
    for callback in callbacks:
        name = type(callback).__name__
        for kind, advice in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"The callback {name} does not apply to a game. {advice}")
        if checkpoint_triggers(callback)[1] is not None:
            raise InputError(
                f"{name}'s train_time_interval never saves under manual optimisation. "
                "Use every_n_train_steps or every_n_epochs."
            )


def callbacks_of(trainer: L.Trainer, kind: Any = L.Callback) -> list[Any]:
    return [each for each in trainer.callbacks if isinstance(each, kind)]  # type: ignore[attr-defined]
