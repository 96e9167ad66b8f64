"""Makes a trained game again from its checkpoint, without the data."""

from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.games.base import Game, full_description, record_samples
from hamgan.gan.average import copy_of
from hamgan.gan.data import GANDataModule
from hamgan.gan.game import GAN
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.runs.config.builder import build_section
from hamgan.runs.resume import fingerprint_of_data, stored_config
from hamgan.sources.spec import DataSpec
from hamgan.support import legacy
from hamgan.support.errors import InputError, warn
from hamgan.support.guard import checkpoint_config
from hamgan.support.randomness import seeded
from hamgan.support.trust import UntrustedError, predates_trust

Model = str | PathLike[str] | Game


def trained_game(model: Model, generator: nn.Module | None = None, copy: bool = False) -> Game:
    """Return the game in a checkpoint, or the live game, which is copied if `copy` is set."""
    if isinstance(model, str | PathLike):
        return restored_game(read_checkpoint(model), generator)
    if not isinstance(model, Game):
        raise InputError("Samples come from a game that has been fitted, or from its checkpoint.")
    if generator is not None:
        raise InputError("A game has its own generator. Give `generator` only with a checkpoint.")
    return copy_of(model) if copy else model  # type: ignore[return-value]


def restored_game(checkpoint: dict[str, Any], generator: nn.Module | None = None) -> Game:
    """Restore the whole game, since its `generate` may use more than one network."""
    saved, weights = checkpoint["hamgan"], checkpoint["state_dict"]
    if "spec" not in saved:
        raise InputError(
            "The checkpoint describes no samples: its game is no GAN, nor fitted on a "
            "GANDataModule. If it was, resume it with --ckpt_path, which saves their description."
        )
    with seeded(0):  # new layers draw their weights, which must not affect the caller
        game = _untrained_game(checkpoint, generator)
        if type(game).rebuild_from is Game.rebuild_from and "spec" not in full_description(game):
            _adapt(game, checkpoint)
        if "spec" in game.description_of_data():
            vars(game).pop("spec", None)  # it has met data, which may be other data
        game.rebuild_from(saved, weights)
        record_samples(game, saved)
    if isinstance(game, GAN):  # the checkpoint decides whether there is an average
        if not any(key.startswith("average.") for key in weights):
            game.ema_decay = game.average = None
        elif game.average is None:
            game.average = copy_of(game.generator)
    try:
        game.on_load_checkpoint(checkpoint)
    except (RuntimeError, AttributeError) as error:  # it may count on a trainer, or on the data
        warn(f"{type(game).__name__}.on_load_checkpoint failed, and was skipped: {error}")
    _load_weights(game, weights)
    return game


def built_from_config(saved: dict[str, Any], section: str, **changes: object) -> Any:
    """Build the "model" or the "data" of a checkpoint's config, if its classes can be trusted."""
    if (stored := stored_config({"hamgan": saved})) is None:
        raise InputError(
            f"The checkpoint was saved from Python, and holds no config to build its {section} "
            "from. Use the game from load_from_checkpoint, or give a new game or its generator, "
            "as in hamgan.sample(path, generator=YourGame())."
        )
    own = stored[section]
    config = {section: own | {"init_args": own.get("init_args", {}) | changes}}
    seed = stored.get("seed_everything") or 0  # a data module takes torch's seed
    with seeded(seed), checkpoint_config(lambda: predates_trust(saved)):
        return build_section(config, section)


def _untrained_game(checkpoint: dict[str, Any], generator: nn.Module | None) -> Game:
    if generator is not None:
        copied = copy_of(generator)
        return copied if isinstance(copied, Game) else GAN(copied, nn.Identity())
    try:
        return built_from_config(checkpoint["hamgan"], "model")
    except InputError as error:
        is_refused = isinstance(error, UntrustedError)
        if is_refused or (game := legacy.game_without_config(checkpoint)) is None:
            raise
        return game


def _adapt(game: Game, checkpoint: dict[str, Any]) -> None:
    """Let the game make its layers. The data is opened only if `adapt` needs more than sizes."""
    saved, sizes = checkpoint["hamgan"], GANDataModule.__new__(GANDataModule)
    sizes.spec, sizes.latent_dim = DataSpec.from_dict(saved["spec"]), saved["latent_dim"]
    try:
        game.adapt(sizes)
    except AttributeError:
        try:
            data = built_from_config(saved, "data")
            if fingerprint_of_data(checkpoint) not in (None, data.fingerprint()):
                raise InputError("What its config names is not the data that it was trained on.")
        except InputError as error:
            raise InputError(
                f"{type(game).__name__}.adapt needs the data, which cannot be opened. Define "
                f"description_of_data and rebuild_from to do without it. {error}"
            ) from error
        game.adapt(data)


def _load_weights(game: Game, weights: dict[str, Tensor]) -> None:
    dtypes = {getattr(weights.get(name), "dtype", None) for name, _ in game.named_parameters()}
    if torch.float64 in dtypes:
        game.double()
    own, is_gan = game.state_dict(), isinstance(game, GAN)
    if is_gan:  # its samples can do without the discriminator that was trained
        for key in [key for key in own | weights if _owner(key) == "discriminator"]:
            if key not in own:
                del weights[key]
            elif getattr(own[key], "shape", 0) != getattr(weights.get(key), "shape", None):
                weights[key] = own[key]
    try:
        missing, left = game.load_state_dict(weights, strict=False)
    except RuntimeError as error:
        raise _misfit(" ".join(str(error).split())) from error
    if missing:
        raise _misfit(f"The checkpoint has no {', '.join(missing)}.")
    if unknown := [key for key in left if not is_gan or _owner(key) in ("generator", "average")]:
        raise _misfit(f"The game has no {', '.join(unknown)}.")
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
        "The checkpoint's weights do not fit the generator. Give the architecture that was "
        "trained; for a game of your own, give the whole game, with its layers made in __init__ "
        f"or adapt. {cause[:400]}"
    )
