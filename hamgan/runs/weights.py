"""Starts a new run from an old run's weights."""

import lightning as L
from torch import Tensor

from hamgan.games.base import game_and_data
from hamgan.gan.game import GAN
from hamgan.support.errors import InputError, warn

_NAMES_SHOWN = 12


class StartFromWeights(L.Callback):
    """Loads the weights that fit by name and shape, and says which did not."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        self.weights = weights

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        game = game_and_data(trainer, pl_module)[0]
        given, own = self.weights, game.state_dict()
        if isinstance(game, GAN):  # the moving average starts anew, as the optimiser does
            given, own = _without_average(given), _without_average(own)
        fitting = {k: v for k, v in given.items() if k in own and _shape(v) == _shape(own[k])}
        left_out = _describe_left_out(given, own, fitting)
        parameters = [name for name, _ in game.named_parameters() if name in own]
        # Other class labels change a layer or two. More than that is another architecture.
        if 2 * sum(name in fitting for name in parameters) < len(parameters):
            raise InputError(
                "The weights do not fit this game. Give it the same networks and sizes. Most of "
                f"its parameters would be left out: {left_out}."
            )
        game.load_state_dict(game.state_dict() | fitting)
        if isinstance(game, GAN) and game.average is not None:
            game.average.load_state_dict(game.generator.state_dict())
        if left_out:
            warn(
                f"--weights left out what does not fit, as with other classes: {left_out}. The "
                "game keeps its own starting values there."
            )


def _without_average(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value for name, value in weights.items() if not name.startswith("average.")}


def _shape(value: object) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))  # a module's extra state need be no tensor


def _describe_left_out(
    given: dict[str, Tensor], own: dict[str, Tensor], fitting: dict[str, Tensor]
) -> str:
    def why(name: str) -> str:
        if name in given and name in own:
            return f"{_shape(given[name])} in the file, {_shape(own[name])} here"
        return "only in the file" if name in given else "not in the file"

    names = [f"{name} ({why(name)})" for name in own | given if name not in fitting]
    more = len(names) - _NAMES_SHOWN
    return "; ".join(names[:_NAMES_SHOWN]) + (f"; and {more} more" if more > 0 else "")
