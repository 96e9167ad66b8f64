"""Chooses a method's step size, and builds its optimiser with it."""

import logging

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hamgan.core.checks.first_pass import check_second_derivative
from hamgan.core.field import Field
from hamgan.core.theory import Choice
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.solver.curvature import estimate_curvature
from hamgan.solver.optimizers import build_optimizer, for_each_player, plain_momentum
from hamgan.solver.protocol import UpdateRule
from hamgan.solver.schedules import DecreasingLR
from hamgan.support.errors import InputError

log = logging.getLogger("hamgan")


def choose_step_size(
    method: UpdateRule, game: Game, data: GameDataModule, field: Field, saved: Choice | None = None
) -> tuple[Optimizer, LRScheduler | None]:
    """Set `method.choice`. A resumed run keeps its `saved` one, which was made at x0."""
    if not isinstance(method.lr, str):
        choice = Choice(method.lr)
    else:
        optimizer, _ = build_optimizer(method, field.layout, for_each_player(1.0, field.layout))
        if plain_momentum(optimizer, field.layout) != 0:
            raise InputError(
                f"lr: {method.lr} is for plain steps, without momentum or another optimiser. "
                "Give a step size."
            )
        choice = saved or (
            _automatic(method, field) if method.lr == "auto" else _theoretical(method, game, data)
        )
    step_sizes = for_each_player(choice.lr, field.layout)
    optimizer, scheduler = build_optimizer(method, field.layout, step_sizes)
    if isinstance(scheduler, DecreasingLR) and scheduler.switch_step == "theory":
        if choice.switch_step is None:
            raise InputError("switch_step: theory needs SHGD with lr: theory. Give a step.")
        scheduler.switch_step, scheduler.mu = choice.switch_step, choice.mu
    else:
        choice.switch_step = None
        if scheduler is not None:
            choice.bound = {}
    if method.clip_norm is not None or method.output != "last":
        choice.bound = {}
    method.choice = choice
    return optimizer, scheduler


def announce(method: UpdateRule) -> None:
    choice = method.choice
    if choice.reason:
        switch = f", decreasing after step {choice.switch_step:,}" if choice.switch_step else ""
        log.info(f"lr: {method.lr} chose {choice.lr:.4g}{switch}, from {choice.reason}.")


def _automatic(method: UpdateRule, field: Field) -> Choice:
    check_second_derivative(field, "Give a step size in place of lr: auto.")
    curvature = estimate_curvature(field, field.layout.read(), exact=not method.stochastic)
    reason = (
        f"a curvature of {curvature.batches:.3g} on batches and {curvature.mean:.3g} on their "
        f"mean, at a cost of {field.step.cost:,} gradients"
    )
    return Choice(method.safe_step(curvature), reason)


def _theoretical(method: UpdateRule, game: Game, data: GameDataModule) -> Choice:
    if data.total_batch_size > 1 or data.sampling.weighted:
        raise InputError(
            "The theorems are for uniform pairs of single components. Use lr: theory with "
            "batch_size 1 (and `pairs` for a minibatch), or use lr: auto."
        )
    constants, tau = game.constants(data), data.pairs
    choice = method.theorem(constants, tau)
    noise = "" if constants.noise is None else f", σ² = {constants.noise:.3g}"
    choice.reason = (
        f"L_H = {constants.L_H:.3g}, μ_H = {constants.mu_H:.3g}, L_max = {constants.L_max:.3g}, "
        f"𝓛 = {constants.expected_smoothness(tau):.3g}, "
        f"ρ = {constants.expected_residual(tau):.3g}{noise}"
    )
    if choice.restart_every:
        choice.reason += f"; its theorem restarts every {choice.restart_every:,} steps"
    return choice
