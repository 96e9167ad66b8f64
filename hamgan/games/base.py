"""The base of every game."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import lightning as L
from torch import Tensor, nn

from hamgan.core.draw import Draw
from hamgan.core.theory import Constants
from hamgan.data.module import GameDataModule
from hamgan.support.errors import InputError


class Solver(Protocol):
    """What a game needs from the method that trains it."""

    def configure_optimizers(self) -> Any: ...

    def step(self, draw: Draw) -> None: ...


class Game(L.LightningModule):
    """A smooth game of two or more players, each of which minimises its own loss.

    Define `players` and `losses`. The other methods here are optional.
    """

    #: For the TensorBoard tags `loss/NAME`; `player_0`, `player_1`, … by default.
    player_names: Sequence[str] = ()

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._solver: Solver | None = None

    def players(self) -> Sequence[Iterable[nn.Parameter]]:
        """Each player's parameters."""
        raise InputError(f"{type(self).__name__} must define players().")

    def losses(self, batch: Any) -> Sequence[Tensor]:
        """Each player's mean loss on one batch. `return g, -g` saves a backward pass."""
        raise InputError(f"{type(self).__name__} must define losses(batch).")

    def adapt(self, data: GameDataModule) -> None:
        """Take sizes or constants from the data. Called before each fit or validation."""

    def solution(self) -> Tensor | None:
        """The equilibrium nearest to the parameters, flattened in their order, if it is known."""
        return None

    def metrics(self) -> dict[str, Tensor]:
        """More scalars to log. A key `distance/NAME` also gets `distance/NAME_relative`."""
        return {}

    def constants(self, data: GameDataModule) -> Constants:
        """For `lr: theory`."""
        raise InputError(
            f"lr: theory needs the constants of the game, which {type(self).__name__} does not "
            "give. Use lr: auto."
        )

    def after_step(self) -> None:
        """Called once the parameters have moved, before anything is logged or saved."""

    def configure_optimizers(self) -> Any:
        if self._solver is None:
            raise InputError(
                "The trainer has no method. Add one to its callbacks, as in "
                "Trainer(callbacks=[hamgan.SHGD(lr=0.1)])."
            )
        return self._solver.configure_optimizers()

    def configure_callbacks(self) -> Sequence[L.Callback]:
        from hamgan.monitors import missing_monitors  # late: monitors import games

        return missing_monitors(self)

    def training_step(self, draw: Draw, _index: int) -> None:
        assert self._solver is not None
        self._solver.step(draw)

    # Lightning asks for this signature, and sets the attribute below 20 times, at every step.
    training_step.__signature__ = inspect.signature(training_step)  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def on_validation_model_eval(self) -> None:
        """The game is what `losses` computes in training mode, so validation stays in it."""

    def validation_step(self, *_: Any) -> None:
        """Monitors do the measuring; Lightning only calls them if this is defined."""
