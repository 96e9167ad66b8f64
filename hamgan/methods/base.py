"""The base of every method: its arguments, and the rule to override."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.core.theory import Choice, Constants
from hamgan.data.module import GameDataModule
from hamgan.solver.curvature import Curvature
from hamgan.solver.in_trainer import InTrainer
from hamgan.solver.player_optimizers import PlayerOptimizers
from hamgan.solver.protocol import OptimizerArgument, StepSize
from hamgan.solver.rule import Event, Turn
from hamgan.solver.solver import Solver
from hamgan.support.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_probability,
)


class Method(InTrainer):
    """x ← x − γ·d, for the direction d that a subclass defines.

    Args:
        lr: The step size γ, or a list with one for each player. "auto" estimates one from the
            curvature at x0, and "theory" takes it from the paper's theorems.
        optimizer: Makes a torch optimiser from parameters. It is given d as their gradient. A list
            has one for each player.
        scheduler: Makes a torch scheduler from the optimiser. It advances at every step.
        compile: Whether to compile the direction with torch's inductor.
        momentum: The heavy-ball momentum, for an optimiser that takes it.
        clip_norm: The largest norm of d, for gradient clipping.
        output: The run's result: its "last" iterate, a "random" one (the paper's Option II), or
            their "average".
        checks: What `fit` does on finding that the game's code makes the run wrong: "warn", or
            raise an "error". "off" does not look.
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
    #: Whether the rule subtracts nearly equal gradients, which needs all of float32's digits.
    subtracts_gradients = False
    #: Whether it needs only the block of J that is the others' ξ by the last player's x.
    one_sided = False
    #: The step size, once it has been chosen.
    choice: Choice

    def __init__(
        self,
        lr: StepSize = 0.01,
        optimizer: OptimizerArgument = torch.optim.SGD,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        compile: bool = False,
        momentum: float = 0.0,
        clip_norm: float | None = None,
        output: Literal["last", "random", "average"] = "last",
        checks: Literal["warn", "error", "off"] = "warn",
    ) -> None:
        if lr not in ("auto", "theory"):
            for step_size in lr if isinstance(lr, list | tuple) else [lr]:
                check_positive("lr", step_size)
            # Plain floats: a checkpoint that holds numpy's could not be loaded.
            lr = list(map(float, lr)) if isinstance(lr, list | tuple) else float(lr)
        if isinstance(optimizer, partial) and optimizer.func is PlayerOptimizers:
            optimizer = optimizer.keywords["optimizers"]
        makers = list(optimizer) if isinstance(optimizer, list | tuple) else [optimizer]
        if not all(map(callable, makers)) or not (scheduler is None or callable(scheduler)):
            raise InputError(
                "optimizer and scheduler must be classes or functions that make one, as in "
                "optimizer=functools.partial(torch.optim.Adam, betas=(0.5, 0.999))."
            )
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must be in [0, 1); got {momentum!r}.")
        if clip_norm is not None:
            check_positive("clip_norm", clip_norm)
        check_choice("output", output, ("last", "random", "average"))
        check_choice("checks", checks, ("warn", "error", "off"))
        self.lr = lr
        self.optimizer = makers if isinstance(optimizer, list | tuple) else optimizer
        self.scheduler = scheduler
        self.compile = compile
        self.momentum = momentum
        self.clip_norm = clip_norm
        self.output = output
        self.checks = checks

    # The rule. It is pure, so the same code runs eagerly, compiled, and batched over seeds.

    def start(self, field: Field, x: Tensor) -> State:
        """The state at x0."""
        return {}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        """Return d and the next state. `lr` is the current step size, ready to multiply x by."""
        raise InputError(f"{type(self).__name__} must define direction().")

    def events(self) -> list[Event]:
        """What may follow a step, in order."""
        return []

    def prepare(self, data: GameDataModule) -> None:
        """Check the data, and take defaults from it."""
        name = type(self).__name__
        check_count("batches", self.batches)
        if self.full_pass and (reason := data.not_finite):  # A subclass may set either name.
            raise InputError(
                f"{name} passes over all the data, so it needs a finite sum, but "
                f"{reason}, or use SGDA, SHGD or Consensus."
            )
        if (data.pairs > 1 or data.sampling.weighted) and not self.any_sampling:
            raise InputError(
                f"{name} takes uniform batches, not τ-minibatches or importance sampling. "
                "Use batch_size instead, or a Hamiltonian method."
            )
        data.batches = self.batches

    def turns(self, players: int, plain: bool) -> list[Turn]:
        """Optimiser steps to take in place of `direction`. `plain` is whether that is SGD."""
        return []

    def move(self, stepper: Solver, x: Tensor, draw: Draw) -> None:
        """One step. Override it only for a method that `direction` and `turns` cannot describe."""
        stepper.take_turns(x, draw)

    def can_be_batched(self) -> bool:
        """Whether the solver alone carries a step out."""
        return type(self).move is Method.move

    def why_not_projected(self) -> str | None:
        """Why the method is unsound for a game with constraints; None if it is sound."""
        if self.second_order:
            return f"{type(self).__name__} descends the plain H, which is not 0 at their solution"
        return None

    def safe_step(self, curvature: Curvature) -> float:
        """The step size for `lr: auto`."""
        return curvature.hamiltonian_step() if self.second_order else curvature.first_order_step()

    def theorem(self, constants: Constants, tau: int) -> Choice:
        """The step size for `lr: theory`."""
        raise InputError(
            "The paper's theorems cover HGD, unbiased SHGD and LSVRHG. Use one, or lr: auto."
        )


class SnapshotMethod(Method):
    """A method that keeps a snapshot, and refreshes it by a full pass with probability p.

    Args:
        p: The probability of a refresh at each step. By default, batch_size/n.
    """

    full_pass = True
    subtracts_gradients = True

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
