"""Starts a new run from an old run's weights."""

import lightning as L
from torch import Tensor

from hamgan.games.base import game_and_data
from hamgan.games.gan import GAN
from hamgan.support.errors import InputError


class StartFromWeights(L.Callback):
    def __init__(self, weights: dict[str, Tensor]) -> None:
        self.weights = weights

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        game, _ = game_and_data(trainer, pl_module)
        weights = self.weights
        if isinstance(game, GAN):  # the moving average starts anew, as the optimiser does
            weights = {k: v for k, v in weights.items() if not k.startswith("average.")}
            if game.average is not None:
                own = {k: v for k, v in weights.items() if k.startswith("generator.")}
                weights |= {k.replace("generator", "average", 1): v for k, v in own.items()}
        try:
            game.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:400]
            raise InputError(
                f"The weights do not fit this game. Give it the same networks and sizes. {cause}"
            ) from error
