"""The base of every game."""

import copy
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeGuard

import lightning as L
import torch
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn

import hamgan
from hamgan.core.checks.first_pass import describe_failure
from hamgan.core.chunking import pass_size
from hamgan.core.draw import Draw
from hamgan.core.passes import CURRENT_PASS, Pass
from hamgan.core.theory import Constants
from hamgan.data.module import GameDataModule
from hamgan.data.no_data import NoData
from hamgan.games.trainer_support import callbacks_of, check_fit, check_trainer
from hamgan.support import legacy
from hamgan.support.errors import NO_DATA, InputError, NotTraceable
from hamgan.support.formats import stamped_part
from hamgan.support.guarded_loading import GuardedLoading
from hamgan.support.private import (
    HOOK_NAME_ATTRIBUTE,
    attach_data_module,
    given_train_loader,
    has_trainer,
    lacks_data,
)
from hamgan.support.processes import Processes

OWN_LOOP = "To keep a training_step of your own, use no method, and call hamgan.backward in it."


class _Stepping(Protocol):
    """What a game needs from the method among its trainer's callbacks."""

    def make_solver(self, trainer: L.Trainer, game: "Game") -> Any: ...
    def take_step(self, game: "Game", draw: Draw) -> Tensor: ...


class Game(GuardedLoading, L.LightningModule):
    """A smooth game of two or more players, each of which minimises its own loss.

    Define `players` and `losses`. The other methods here are optional.
    """

    #: The names in the TensorBoard tags `loss/NAME`. By default `player_0`, `player_1`, …
    player_names: Sequence[str] = ()
    #: The names in `hamgan` of the monitors to add to a trainer that lacks them.
    default_monitors: Sequence[str] = ("ConvergenceMonitor",)

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._loss_state: dict[str, Any] = {}
        self._sample_description: dict[str, Any] = {}  # see `full_description`
        # A state dict alone must be enough to size a game: ddp_spawn sends back nothing else.
        self.register_state_dict_post_hook(_describe)
        self.register_load_state_dict_pre_hook(_rebuild)

    def players(self) -> Sequence[Iterable[nn.Parameter]]:
        """Each player's parameters."""
        raise InputError(f"{type(self).__name__} must define players().")

    def losses(self, batch: Any) -> Sequence[Tensor]:
        """Each player's mean loss on one batch. `return g, -g` saves a backward pass."""
        raise InputError(f"{type(self).__name__} must define losses(batch).")

    def project(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """The nearest allowed point: from all `named_parameters()` to those that change.

        It is applied after every update, and must be pure and differentiable.
        """
        return {}

    def is_constrained(self) -> bool:
        """Whether `project` can change anything."""
        return legacy.overrides_project(self, Game)

    def adapt(self, data: GameDataModule) -> None:
        """Take sizes or constants from the data. Called before each fit or validation."""

    def description_of_data(self) -> dict[str, Any]:
        """What `adapt` took from the data, as plain values. It is saved with the weights."""
        return {}

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        """Before weights are loaded: make what `adapt` would have made, unless that is there."""

    def solution(self) -> Tensor | None:
        """The equilibrium nearest to the parameters, flattened in their order, if it is known."""
        return None

    def metrics(self) -> dict[str, Tensor]:
        """More scalars to log. A key `distance/NAME` also gets `distance/NAME_relative`."""
        return {}

    def constants(self, data: GameDataModule) -> Constants:
        """The constants that `lr: theory` needs."""
        raise InputError(
            f"lr: theory needs the constants of the game, which {type(self).__name__} does not "
            "give. Use lr: auto."
        )

    def suspicions(self, batch: Any) -> list[str]:
        """Messages for `fit` to warn with before its first step, each with a cause and a fix."""
        return []

    def after_step(self) -> None:
        """Called once the parameters have moved, before anything is logged or saved."""

    def update_averages(self, steps: int) -> None:
        """Called after `after_step`, with the number of steps taken."""

    # For the code in `losses`.

    @property
    def is_own_pass(self) -> bool:
        """True in one call of `losses` in each step; false in repeats, checks and monitors."""
        now = _untraced_pass("is_own_pass")
        return now is not None and now.own

    @property
    def loss_state(self) -> dict[str, Any]:
        """Tensors and plain values that `losses` may change. They go into checkpoints.

        Each call gets a copy as the step found them, and the step's own pass's copy is kept.
        """
        if (now := _untraced_pass("loss_state")) is None:
            return self._loss_state
        if now.loss_state is None:
            now.loss_state = copy.deepcopy(self._loss_state)
        return now.loss_state

    @loss_state.setter
    def loss_state(self, state: dict[str, Any]) -> None:
        if (now := _untraced_pass("loss_state")) is None:
            self._loss_state = state
        else:
            now.loss_state = state

    def log(self, *args: Any, **kwargs: Any) -> None:
        if (now := _untraced_pass("self.log")) is not None and not now.own:
            return
        data = getattr(self.trainer, "datamodule", None) if now or self._is_fitting() else None
        if kwargs.get("batch_size") is None and isinstance(data, GameDataModule):
            kwargs["batch_size"] = data.batch_size  # Lightning cannot tell it from a draw
        super().log(*args, **kwargs)

    # Lightning.

    def configure_callbacks(self) -> Sequence[L.Callback]:
        """Check the trainer, in the first hook of a run, and add the default monitors."""
        check_trainer(trainer := self.trainer)
        if lacks_data(trainer):
            attach_data_module(trainer, NoData())
        if self._is_fitting():  # before Lightning's own check, which advises automatic optimisation
            check_fit(trainer, self)
        # The method goes first: its setup sizes the game, which another callback's may copy.
        # Any average comes next, so that monitors find it up to date.
        trainer.callbacks.sort(  # type: ignore[attr-defined]
            key=lambda each: (not _is_method(each), not isinstance(each, WeightAveraging))
        )
        usual = [getattr(hamgan, name) for name in self.default_monitors]
        return [kind() for kind in usual if not callbacks_of(trainer, kind)]

    def configure_optimizers(self) -> Any:
        # The first hook at which the game has its final weights, type and device.
        return self._method().make_solver(self.trainer, self)

    def training_step(self, draw: Draw, _index: int) -> Tensor:
        return self._method().take_step(self, draw)

    # Lightning asks for this signature, and sets an attribute 20 times, at every step. Together
    # those would take as long as a small game's direction.
    training_step.__signature__ = inspect.signature(training_step)  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == HOOK_NAME_ATTRIBUTE:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)
            legacy.unhide_layer(self, name, value)

    def validation_step(self, *_: Any) -> None:
        """Monitors do the measuring; Lightning only calls them if this is defined."""

    def test_step(self, *_: Any) -> None:
        """Monitors do the measuring, as in validation."""

    def predict_step(self, batch: Any, *_: Any) -> Any:
        """The game's own `forward` if it has one, and otherwise its losses."""
        if isinstance(batch, list) and not batch:  # Lightning would skip a batch of None.
            return torch.stack([*self.losses(None)])
        return self(batch) if is_overridden("forward", self) else torch.stack([*self.losses(batch)])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamped_part(checkpoint).update(full_description(self))
        if "callbacks" not in checkpoint:  # for weights alone, Lightning skips the callbacks
            for each in callbacks_of(self.trainer):
                if getattr(each, "describes_weights", False):
                    each.on_save_checkpoint(self.trainer, self, checkpoint)
        if type(self).__module__.startswith("hamgan."):  # their arguments are their attributes
            names = inspect.signature(type(self)).parameters
            plain = {n: v for n in names if _is_plain(v := getattr(self, n, self))}
            checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, plain)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._is_fitting() and "optimizer_states" not in checkpoint:
            raise InputError(
                "The checkpoint holds only weights, so it cannot be resumed. Start a new run from "
                "it, with --weights or load_from_checkpoint."
            )
        weights = checkpoint["state_dict"]
        self.rebuild_from(checkpoint.get("hamgan", {}), weights)
        types = {weights[name].dtype for name, _ in self.named_parameters() if name in weights}
        if types == {torch.float64} and not has_trainer(self):
            self.double()  # or load_from_checkpoint would round them

    def _method(self) -> _Stepping:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if _is_method(callback):
                return callback
        raise InputError(
            "The trainer has no method. Add one to its callbacks, as in "
            "Trainer(callbacks=[hamgan.SHGD(lr=0.1)])."
        )

    def _is_fitting(self) -> bool:
        return has_trainer(self) and self.trainer.training


def game_and_data(trainer: L.Trainer, module: L.LightningModule) -> tuple[Game, GameDataModule]:
    """Fits the game to its data. For a `setup` hook, which precedes loading a checkpoint."""
    if not isinstance(module, Game):
        raise InputError(f"{type(module).__name__} must be a subclass of hamgan.Game. {OWN_LOOP}")
    data = getattr(given_train_loader(trainer), "data_module", None) if trainer.training else None
    if data is not None:  # its loader was given, as it must be beside val_dataloaders
        trainer.datamodule, data.trainer = data, trainer  # type: ignore[attr-defined]
    if not isinstance(data := trainer.datamodule, GameDataModule):  # type: ignore[attr-defined]
        raise InputError(
            "A game is trained from a hamgan data module, not from a plain DataLoader. "
            "Wrap your Dataset in hamgan.FiniteSumDataModule or hamgan.GANDataModule."
        )
    data.processes = Processes(trainer.global_rank, trainer.world_size)
    adapt(module, data, trainer.precision)
    check_trainer(trainer)  # The game now has the types that its device must hold.
    return module, data


def adapt(game: Game, data: GameDataModule, precision: object) -> None:
    try:
        game.adapt(data)
    except Exception as error:  # the user's own code, which may raise anything
        if isinstance(data, NoData):
            cause = f"{type(game).__name__}.adapt failed without any ({describe_failure(error)})."
            raise InputError(f"{NO_DATA} {cause}") from error
        raise
    description = getattr(data, "sample_description", {})
    record_samples(game, description and description | {"pass_size": pass_size(data)})
    if str(precision).startswith("64"):
        # Lightning converts only after loading a checkpoint, which would round it to float32.
        game.to(torch.float64)


def record_samples(game: Game, description: Mapping[str, Any]) -> None:
    """Keep what it takes to sample any game without its data, and in training's batches."""
    description = _pass_size_in(description.get("config", {})) | dict(description)
    keys = description.keys() & {"spec", "latent_dim", "pass_size"}
    game._sample_description = {key: description[key] for key in sorted(keys)}


def full_description(game: Game) -> dict[str, Any]:
    """All that is saved about the data: what `record_samples` kept, and what the game adds."""
    return game._sample_description | game.description_of_data()


def _pass_size_in(config: Mapping[str, Any]) -> dict[str, int]:
    """For a checkpoint that does not record it."""
    data = config.get("data")
    options = data.get("init_args", {}) if isinstance(data, dict) else {}
    sizes = [n for key in ("batch_size", "micro_batch_size") if (n := options.get(key))]
    return {"pass_size": min(sizes)} if sizes else {}


def _untraced_pass(name: str) -> Pass | None:
    if (now := CURRENT_PASS.get()) is not None and now.traced:
        raise NotTraceable(f"the game's losses use {name}")
    return now


def _is_method(callback: L.Callback) -> TypeGuard[_Stepping]:
    return hasattr(callback, "make_solver")


def _is_plain(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str)


def _describe(game: Game, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    metadata["hamgan"] = full_description(game)


def _rebuild(game: Game, state: Any, prefix: str, metadata: dict[str, Any], *_: Any) -> None:
    own = {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }
    game.rebuild_from(description := metadata.get("hamgan", {}), own)
    record_samples(game, game._sample_description or description)
