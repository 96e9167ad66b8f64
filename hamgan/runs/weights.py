"""Starts a new run from an old run's weights, or from networks that were saved elsewhere."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import lightning as L
from torch import nn

from hamgan.games.base import Game, full_description, game_and_data
from hamgan.gan.data import GANDataModule
from hamgan.gan.game import GAN
from hamgan.runs.class_weights import by_name, class_axes, is_shipped
from hamgan.runs.resume import fingerprint_of_data
from hamgan.runs.weights_file import Weights, network_weights
from hamgan.support.errors import InputError, warn

log = logging.getLogger("hamgan")

_NAMES_SHOWN = 12
_PAST_ANY_WARMUP = 10**9  # steps
#: These parts of a GAN follow its training, and one run may have them and the other not.
_OPTIONAL = "average.", "adaptive_augmentation."


class StartFromWeights(L.Callback):
    """Loads the weights that fit by name and shape, and says which did not.

    Args:
        checkpoint: A checkpoint of hamgan's, for the whole game.
        files: For "generator" or "discriminator", a file that overrides it.
    """

    def __init__(self, checkpoint: dict[str, Any] | None, files: Mapping[str, str] = {}) -> None:
        self.checkpoint, self.files = checkpoint, files

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if self.checkpoint is None and not self.files:
            return
        if self.checkpoint is not None:
            _keep_labels(trainer.datamodule, pl_module, self.checkpoint)  # type: ignore[attr-defined]
        game, data = game_and_data(trainer, pl_module)
        if self.checkpoint is not None:
            _load_checkpoint(game, self.checkpoint, data.fingerprint())
        for name, file in self.files.items():
            _load_file(game, name, file)


def _keep_labels(data: object, game: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Any layer of the user's networks may go by label, so the data's classes keep their labels."""
    networks = (game.generator, game.discriminator) if isinstance(game, GAN) else (game,)
    if isinstance(data, GANDataModule) and not all(map(is_shipped, networks)):
        data.match_classes(_classes(checkpoint["hamgan"]), keep_count=False)


def _load_checkpoint(game: Game, checkpoint: dict[str, Any], fingerprint: str) -> None:
    given, saved = dict(checkpoint["state_dict"]), checkpoint["hamgan"]
    if not isinstance(game, GAN):
        _load(game, given, "--weights")
        _tell_of_classes(game, saved, moved=[])
        return
    moved = _match_classes(game, given, _classes(saved))
    _load(game, given, "--weights", skipped=_OPTIONAL)
    _tell_of_classes(game, saved, moved)
    average = _inside(given, "average")
    _start_average(game, average, "--weights")
    if average and game.average is not None:
        if fingerprint_of_data(checkpoint) == fingerprint:
            game.average_head_start = _PAST_ANY_WARMUP
        else:
            log.info(
                "On this other data, the moving average forgets its weights as a new one does."
            )


def _load_file(game: Game, name: str, file: str) -> None:
    if not isinstance(network := getattr(game, name, None), nn.Module):
        raise InputError(
            f"--{name}_weights needs a game whose `{name}` is a network, which "
            f"{type(game).__name__} is not. Give a checkpoint of the whole game as --weights."
        )
    given, average = network_weights(file, network.state_dict())
    count = _load(network, given, option := f"--{name}_weights")
    log.info(f"The {name} starts from {count} tensors of {file}.")
    if name == "generator" and isinstance(game, GAN):
        _start_average(game, average or {}, option)
        game.average_head_start = 0
    if classes := _classes(full_description(game)):
        numbered = _listed([f"{k} is {each}" for k, each in enumerate(classes)])
        log.info(f"That file names no classes, so they go by their labels: {numbered}.")


def _load(module: nn.Module, given: Weights, option: str, skipped: tuple[str, ...] = ()) -> int:
    """Load what fits, and return the number of those tensors."""
    given, own = (
        {name: value for name, value in weights.items() if not name.startswith(skipped)}
        for weights in (given, module.state_dict())
    )
    fitting = _fitting(given, own)
    left_out = _describe_left_out(given, own, fitting)
    parameters = [name for name, _ in module.named_parameters() if name in own]
    # Other class labels change a layer or two. More than that is another architecture.
    if 2 * sum(name in fitting for name in parameters) < len(parameters):
        raise InputError(
            f"The weights of {option} do not fit. Give the same networks and sizes as they were "
            f"saved from. Most parameters would be left out: {left_out}."
        )
    if broken := [k for k in parameters if k in fitting and not fitting[k].isfinite().all()]:
        raise InputError(
            f"The weights of {option} are not finite in {_listed(broken)}. Their run had diverged: "
            "give a file that it saved earlier."
        )
    module.load_state_dict(module.state_dict() | fitting)
    if left_out:
        warn(f"{option} left out what does not fit: {left_out}. Those keep their starting values.")
    return len(fitting)


def _start_average(gan: GAN, given: Weights, option: str) -> None:
    if gan.average is not None:
        own = gan.generator.state_dict()
        gan.average.load_state_dict(own | _fitting(given, own))
    elif given:
        warn(
            f"{option} holds a moving average of the generator, which is left out, as this GAN "
            "keeps none. Set --model.ema_decay 0.999 to go on with it."
        )


def _match_classes(gan: GAN, given: Weights, old: Sequence[str]) -> list[str]:
    """Rearrange `given` for the GAN's classes, and return the names of the tensors that changed."""
    new, own, moved = gan.spec.classes, gan.state_dict(), []
    # If no name is shared, any class's weights are as good a start as new ones.
    if tuple(old) == new or (len(old) == len(new) and not set(old) & set(new)):
        return []
    for network, copies in ("generator", ["average"]), ("discriminator", []):
        axes = class_axes(getattr(gan, network), gan.spec, math.prod(gan.latent_shape))
        for key, axis in axes.items():
            start = own[f"{network}.{key}"]
            for name in given.keys() & {f"{owner}.{key}" for owner in (network, *copies)}:
                given[name] = by_name(given[name], start, axis, old, new)
            if _shape(given.get(name := f"{network}.{key}")) == _shape(start):
                moved.append(name)
    return moved


def _tell_of_classes(game: Game, saved: dict[str, Any], moved: list[str]) -> None:
    old, new = _classes(saved), _classes(full_description(game))
    if old == new:
        return
    said = f"--weights had the classes {_listed(old)}, and the data has {_listed(new)}. "
    if moved:
        fresh = [name for name in new if name not in old]
        said += f"They are matched by name in {_listed(moved)}. "
        said += f"There, {_listed(fresh)} start anew. " if fresh else ""
    layers = "any other layer" if moved else "a layer"
    warn(f"{said}If {layers} fits and has weights for each class, those go by position.")


def _classes(description: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(description.get("spec", {}).get("classes", ()))


def _inside(weights: Weights, owner: str) -> Weights:
    prefix = f"{owner}."
    return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}


def _fitting(given: Weights, own: Weights) -> Weights:
    return {k: v for k, v in given.items() if k in own and _shape(v) == _shape(own[k])}


def _shape(value: object) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))  # a module's extra state need be no tensor


def _describe_left_out(given: Weights, own: Weights, fitting: Weights) -> str:
    # Batch norm has not always counted its batches.
    left = [k for k in own | given if k not in fitting and not k.endswith("num_batches_tracked")]
    groups = {
        "of other shapes": [
            f"{k} ({_shape(given[k])} in the file, {_shape(own[k])} here)"
            for k in left
            if k in given and k in own
        ],
        "not in the file": [name for name in left if name not in given],
        "only in the file": [name for name in left if name not in own],
    }
    return "; ".join(f"{why}, {_listed(names)}" for why, names in groups.items() if names)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return (", ".join(names[:_NAMES_SHOWN]) or "none") + (f" and {more} more" if more > 0 else "")
