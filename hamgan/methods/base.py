"""The base of every method: its arguments, the rule to override, and its Lightning hooks."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import lightning as L
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hamgan.core.draw import Draw
from hamgan.core.field import Field
from hamgan.core.theory import Choice, Constants
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.games.trainer_support import attach, check_fit
from hamgan.methods.curvature import Curvature
from hamgan.methods.rule import Event, State
from hamgan.methods.solver import Solver
from hamgan.methods.step_size import StepSize
from hamgan.support.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_probability,
)
from hamgan.support.formats import check_resumable, stamp


class Method(L.Callback):
    """x ← x − γ·d, for the direction d that a subclass defines.

    Args:
        lr: The step size γ, or a list with one for each player. "auto" estimates one from the
            curvature at x0, and "theory" takes it from the paper's theorems.
        optimizer: Makes a torch optimiser from parameters. It is given d as their gradient.
        scheduler: Makes a torch scheduler from the optimiser. It advances at every step.
        compile: Compile the direction with torch's inductor.
        momentum: Heavy-ball momentum, for an optimiser that takes it.
        clip_norm: Shorten d to this length where it is longer.
        output: The run's result: its "last" iterate, a "random" one (the paper's Option II), or
            their "average".
    """

    #: Independent batches that a step needs.
    batches = 2
    #: Whether the rule uses products with J.
    second_order = True
    #: Whether the rule passes over the whole data set.
    full_pass = False
    #: Whether the rule reads its draw through `draw.mean`, as τ-minibatches and weights require.
    any_sampling = False
    #: Whether the rule reads its draw at all.
    stochastic = True
    #: The step size, once it has been settled.
    choice: Choice

    def __init__(
        self,
        lr: StepSize = 0.01,
        optimizer: Callable[[Iterable], Optimizer] = torch.optim.SGD,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        compile: bool = False,
        momentum: float = 0.0,
        clip_norm: float | None = None,
        output: Literal["last", "random", "average"] = "last",
    ) -> None:
        if lr not in ("auto", "theory"):
            for step_size in lr if isinstance(lr, list | tuple) else [lr]:
                check_positive("lr", step_size)
            # Plain floats: a checkpoint that holds numpy's could not be loaded.
            lr = list(map(float, lr)) if isinstance(lr, list | tuple) else float(lr)
        if not callable(optimizer) or not (scheduler is None or callable(scheduler)):
            raise InputError(
                "optimizer and scheduler must be classes or functions that make one, as in "
                "optimizer=functools.partial(torch.optim.Adam, betas=(0.5, 0.999))."
            )
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must be in [0, 1); got {momentum!r}.")
        if clip_norm is not None:
            check_positive("clip_norm", clip_norm)
        check_choice("output", output, ("last", "random", "average"))
        self.lr = lr
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.compile = compile
        self.momentum = momentum
        self.clip_norm = clip_norm
        self.output = output
        self.stepper: Solver | None = None

    # The rule. It is pure, so the same code runs eagerly, compiled, and batched over seeds.

    def start(self, field: Field, x: Tensor) -> State:
        """The state at x0."""
        return {}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        """d, and the next state. `lr` is the current step size, ready to multiply x by."""
        raise InputError(f"{type(self).__name__} must define direction().")

    def events(self) -> list[Event]:
        """What may follow a step, in order."""
        return []

    def prepare(self, data: GameDataModule) -> None:
        """Check the data, and take defaults from it."""
        name = type(self).__name__
        check_count("batches", self.batches)
        if self.full_pass and data.not_finite:
            raise InputError(
                f"{name} passes over all the data, so it needs a finite sum, but "
                f"{data.not_finite}, or use SGDA, SHGD or Consensus."
            )
        if (data.pairs > 1 or data.sampling.weighted) and not self.any_sampling:
            raise InputError(
                f"{name} takes uniform batches, not τ-minibatches or importance sampling. "
                "Use batch_size instead, or a Hamiltonian method."
            )
        data.batches = self.batches

    def move(self, stepper: Solver, x: Tensor, draw: Draw) -> None:
        """One step. Override it only for a method that calls its optimiser more than once."""
        stepper.descend(stepper.direction(x, draw))

    def can_be_batched(self) -> bool:
        """Whether, under SGD, a step is `direction` alone."""
        return type(self).move is Method.move

    def safe_step(self, curvature: Curvature) -> float:
        """The step size for `lr: auto`."""
        return curvature.hamiltonian_step() if self.second_order else curvature.first_order_step()

    def theorem(self, constants: Constants, tau: int) -> Choice:
        """The step size for `lr: theory`."""
        raise InputError(
            "The paper's theorems cover HGD, unbiased SHGD and LSVRHG. Use one, or lr: auto."
        )

    # Lightning.

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        methods = [type(c).__name__ for c in trainer.callbacks if isinstance(c, Method)]  # type: ignore[attr-defined]
        if len(methods) > 1:
            raise InputError(f"The trainer has the methods {' and '.join(methods)}. Keep one.")
        game, data = attach(trainer, pl_module)
        check_fit(trainer)
        self.prepare(data)
        earlier = self.stepper
        self.stepper = game._solver = Solver(self, game, data)
        if trainer.global_step > 0:  # fit() again on the same trainer: go on from there
            if earlier is None or earlier.game is not game:
                raise InputError("This trainer has trained another game or method. Make a new one.")
            self.stepper.continue_from(earlier)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert self.stepper is not None
        self.stepper.begin_training()

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert self.stepper is not None
        self.stepper.end_training()

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if isinstance(pl_module, Game):
            pl_module._solver = None

    def on_save_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.stepper is not None:
            stamp(checkpoint, pl_module, self, self.stepper.state_dict())

    def on_load_checkpoint(
        self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert self.stepper is not None
        self.stepper.load_state_dict(check_resumable(checkpoint, pl_module, self))


class SnapshotMethod(Method):
    """A method that keeps a snapshot, and refreshes it by a full pass with probability p.

    Args:
        p: The probability of a refresh at each step. By default, batch_size/n.
    """

    full_pass = True

    def __init__(self, lr: StepSize = 0.01, p: float | None = None, **kwargs: Any) -> None:
        super().__init__(lr=lr, **kwargs)
        if p is not None:
            check_probability("p", p)
        self.p = p

    def prepare(self, data: GameDataModule) -> None:
        super().prepare(data)
        self.refresh_p = min(1.0, data.total_batch_size / data.size) if self.p is None else self.p

    def refresh_is_due(self, step: Any, coins: Any) -> Any:
        return coins[0] < self.refresh_p
