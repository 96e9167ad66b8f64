"""Joins a game, its data and a trainer, and refuses what cannot work."""

import lightning as L
import torch
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.support.errors import InputError
from hamgan.support.processes import Processes


def attach(trainer: L.Trainer, module: L.LightningModule) -> tuple[Game, GameDataModule]:
    """Call from a `setup` hook, which precedes loading a checkpoint. Calling twice is harmless."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    if not isinstance(module, Game):
        raise InputError(f"{type(module).__name__} must be a subclass of hamgan.Game.")
    if not isinstance(data, GameDataModule):
        raise InputError(
            "A game is trained from a hamgan data module, not from a plain DataLoader. "
            "Wrap your Dataset in hamgan.FiniteSumDataModule or hamgan.GANDataModule."
        )
    check_trainer(trainer)
    data.processes = Processes(trainer.global_rank, trainer.world_size)
    adapt(module, data, trainer.precision)
    return module, data


def adapt(game: Game, data: GameDataModule, precision: object) -> None:
    game.adapt(data)
    if str(precision).startswith("64"):
        # Lightning converts only after loading a checkpoint, which would round it to float32.
        game.to(torch.float64)


def check_precision(precision: object) -> None:
    if str(precision).removesuffix("-true") not in ("32", "64"):
        raise InputError(
            f"The precision {precision} is not supported: second derivatives, and "
            "differences of gradients, need more digits than it has. Use 32-true or 64-true."
        )


def unsupported_strategy(name: str) -> InputError:
    return InputError(
        f"The strategy {name} is not supported, as every process needs whole parameters to "
        "differentiate twice. Use one device, or the strategy ddp."
    )


def check_trainer(trainer: L.Trainer) -> None:
    check_precision(trainer.precision)
    if not isinstance(trainer.strategy, SingleDeviceStrategy) and (
        type(trainer.strategy) is not DDPStrategy
    ):
        raise unsupported_strategy(type(trainer.strategy).__name__)
    if trainer.strategy.root_device.type == "mps":
        raise InputError("Apple's MPS has no float64, which metrics need. Use the accelerator cpu.")
    if trainer.gradient_clip_val or trainer.accumulate_grad_batches != 1:
        raise InputError(
            "The trainer's gradient_clip_val and accumulate_grad_batches do not apply to a game. "
            "Use the method's clip_norm, and the data's micro_batch_size."
        )


def check_fit(trainer: L.Trainer) -> None:
    has_epochs = isinstance(trainer.limit_train_batches, int)
    has_timer = any(isinstance(c, L.pytorch.callbacks.Timer) for c in trainer.callbacks)  # type: ignore[attr-defined]
    if trainer.max_steps < 0 and not (has_epochs or has_timer or trainer.max_epochs == -1):
        raise InputError(
            "Draws never run out, so a run has no epochs and would not end. "
            "Set the trainer's max_steps (or max_time)."
        )
