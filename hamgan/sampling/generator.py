"""A trained generator, from its checkpoint alone."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.games.base import Game
from hamgan.gan.average import copy_of
from hamgan.gan.game import GAN
from hamgan.gan.generating import generated, latent_shape_of
from hamgan.paper.gaussian import GaussianGAN
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.runs.config.builder import build_model
from hamgan.runs.resume import stored_config
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, warn
from hamgan.support.randomness import seeded
from hamgan.tables.game import TableGAN


class TrainedGenerator(nn.Module):
    """From latents, and labels or conditions, to samples in the data's own units and layout.

    Attributes:
        spec: The data. A label is a place in `spec.classes`.
        latent_shape: Of one latent, which is standard normal.
    """

    def __init__(self, game: GAN | GaussianGAN) -> None:
        super().__init__()
        if isinstance(game, TableGAN) and game.schema is not None:
            raise InputError(
                "A table's rows are checked and sifted after its generator, so no module alone "
                "makes them. Use hamgan.sample_table, or train a table of numbers with --model GAN."
            )
        self.game = game
        self.spec, self.latent_shape = game.spec, latent_shape_of(game)

    def forward(self, latents: Tensor, condition: Tensor | None = None) -> Tensor:
        paired = self.spec.condition
        if (condition is None) == bool(paired or self.spec.classes):
            second = " and conditions" if paired else " and labels" if self.spec.classes else ""
            raise InputError(f"This generator takes latents{second or ' alone'}.")
        if condition is not None and paired is not None:
            condition = to_training_units(paired, condition)
        inputs = [latents] if condition is None else [latents, condition]
        return self.spec.to_data_units(generated(self.game, *inputs))


def load_generator(path: str | PathLike[str], generator: nn.Module | None = None) -> nn.Module:
    """A module in eval mode, from latents (and labels or conditions) to what `sample` returns.

    It uses the moving average, where the GAN kept one. Labels are places in its `spec.classes`,
    conditions are in their data's own units, and a latent has its `latent_shape`.

    Args:
        path: The checkpoint of a GAN or a GaussianGAN.
        generator: For a checkpoint saved from Python, which holds no config: a generator of the
            same architecture, or the GAN. A copy of it is given the weights.
    """
    return TrainedGenerator(restored_game(Path(path), generator)).eval().requires_grad_(False)


def to_training_units(spec: DataSpec, values: Tensor) -> Tensor:
    """The inverse of `spec.to_data_units`."""
    if spec.stored_as == "hwc":
        values = values.movedim(-1, 1)
    values = values.reshape(-1, *spec.shape).to("cpu", torch.float64)
    scale = values.new_tensor([each or 1.0 for each in spec.scale])  # 0 for a constant column
    return ((values - values.new_tensor(spec.offset)) / scale).contiguous()


def restored_game(path: Path, generator: nn.Module | None = None) -> GAN | GaussianGAN:
    """All of the model: its `generate` may use more than the generator."""
    checkpoint = read_checkpoint(path.expanduser())
    part, weights = checkpoint["hamgan"], checkpoint["state_dict"]
    if "spec" not in part:
        raise InputError(f"{path} is the checkpoint of a game that is no GAN: it has no samples.")
    with seeded(0):  # new layers draw their weights, which is no business of the caller's
        game = _untrained(checkpoint, path, generator)
        vars(game).pop("spec", None)  # it may have met other data
        game.rebuild_from(part, weights)
    if isinstance(game, GAN):  # the checkpoint decides whether there is an average
        if not any(key.startswith("average.") for key in weights):
            game.ema_decay = game.average = None
        elif game.average is None:
            game.average = copy_of(game.generator)
    try:
        game.on_load_checkpoint(checkpoint)
    except (RuntimeError, AttributeError) as error:  # it may count on a trainer, or on the data
        warn(f"{type(game).__name__}.on_load_checkpoint failed, and was skipped: {error}")
    _load(game, weights)
    return game


def _untrained(
    checkpoint: dict[str, Any], path: Path, generator: nn.Module | None
) -> GAN | GaussianGAN:
    part = checkpoint["hamgan"]
    if "generator" in checkpoint["state_dict"]:  # μ and σ, where a network would have many keys
        return GaussianGAN()
    if generator is not None:
        copied = copy_of(generator)
        return copied if isinstance(copied, GAN) else GAN(copied, nn.Identity())
    if "config" not in part:
        raise InputError(
            f"{path} was saved from Python, and holds no config to build its generator from. "
            "Give one in Python, as in hamgan.sample(path, generator=YourGenerator())."
        )
    config = stored_config({"hamgan": part | {"config": {"model": part["config"]["model"]}}})
    return build_model(config)


def _load(game: Game, weights: dict[str, Tensor]) -> None:
    if any(
        getattr(weights.get(n), "dtype", 0) == torch.float64 for n, _ in game.named_parameters()
    ):
        game.double()
    own = game.state_dict()
    for key in [key for key in weights if _owner(key) == "discriminator"]:
        # Sampling can do without the discriminator that was trained.
        if key not in own or getattr(own[key], "shape", 0) != getattr(weights[key], "shape", 0):
            del weights[key]
    try:
        missing, left = game.load_state_dict(weights, strict=False)
    except RuntimeError as error:
        raise _misfit(" ".join(str(error).split())) from error
    if missing := [key for key in missing if _owner(key) != "discriminator"]:
        raise _misfit(f"The checkpoint has no {', '.join(missing)}.")
    if unknown := [key for key in left if _owner(key) in ("generator", "average")]:
        raise _misfit(f"The generator has no {', '.join(unknown)}.")
    if left:
        warn(
            f"The checkpoint also holds {', '.join(dict.fromkeys(map(_owner, left)))}, which this "
            f"{type(game).__name__} lacks. If samples pass through that, they are wrong: give the "
            "whole model as `generator`, and make its parts in __init__ or in build."
        )


def _owner(key: str) -> str:
    return key.partition(".")[0]


def _misfit(cause: str) -> InputError:
    return InputError(
        "The checkpoint's weights do not fit the generator. Give it the architecture that it "
        f"was trained with. {cause[:400]}"
    )
