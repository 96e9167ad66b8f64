"""Builds the torch optimiser and scheduler that sit under a method."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from hamgan.core.layout import Layout
from hamgan.solver.player_optimizers import PlayerOptimizers
from hamgan.solver.protocol import MakeOptimizer, UpdateRule
from hamgan.support import private
from hamgan.support.errors import InputError, warn

DEFAULT_LR = 0.01
_SGD_DEFAULT_LR = 1e-3
_FOREACH_UP_TO = 2**17  # parameters; with more, the calls' overhead no longer shows


def for_each_player(lr: Any, layout: Layout) -> list[float]:
    count = len(layout.players)
    if not isinstance(lr, Sequence):
        return [float(lr)] * count
    if len(lr) != count:
        raise InputError(f"lr has {len(lr)} values for {count} players. Give one, or one for each.")
    return [float(value) for value in lr]


def build_optimizer(
    method: UpdateRule, layout: Layout, step_sizes: list[float]
) -> tuple[Optimizer, LRScheduler | None]:
    """Make the method's optimiser, or one for each player, and its scheduler."""
    makers, build = method.optimizer, partial(_build, method, layout, step_sizes)
    groups = [{"params": [*p], "lr": lr} for p, lr in zip(layout.players, step_sizes, strict=True)]
    try:
        if isinstance(makers, Sequence):
            optimizer: Optimizer = PlayerOptimizers(groups, [partial(build, m) for m in makers])
        else:
            optimizer = build(makers, groups)
        scheduler = None if method.scheduler is None else _build_scheduler(method, optimizer)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot make the optimiser or its scheduler: {error}. It is given one parameter "
            "group for each player, and one gradient for each step."
        ) from error
    return optimizer, scheduler


def _build(
    method: UpdateRule,
    layout: Layout,
    step_sizes: list[float],
    make: MakeOptimizer,
    groups: Any,
) -> Optimizer:
    """`make` is given one parameter group for each of its players, and may regroup them."""
    try:
        optimizer = make(groups)
    except AttributeError as error:
        if not isinstance(error.obj, dict):
            raise
        optimizer = make([p for group in groups for p in group["params"]])  # It takes no groups.
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, torch.optim.SparseAdam):
        name = type(optimizer).__name__
        raise InputError(f"optimizer must make a torch optimiser of dense gradients, not {name}.")
    if all(any(own is given for given in groups) for own in optimizer.param_groups):
        _check_own_lr(method, make, optimizer, [group["lr"] for group in groups])
    else:
        _give_step_sizes(method, make, optimizer, layout, step_sizes)
    _prefer_foreach(optimizer, layout)
    if method.momentum:
        _set_momentum(optimizer, method.momentum)
    return optimizer


def plain_momentum(optimizer: Optimizer, layout: Layout) -> float | None:
    """The momentum of an optimiser that takes plain or heavy-ball steps; None for any other."""
    groups = optimizer.param_groups
    if (
        type(optimizer) is not torch.optim.SGD
        or private.has_step_hooks(optimizer)
        or any(
            g["dampening"] or g["weight_decay"] or g["nesterov"] or g["maximize"] for g in groups
        )
        or not layout.are_players(groups)
    ):
        return None
    momenta = {group["momentum"] for group in groups}
    return momenta.pop() if len(momenta) == 1 else None


def rescale(
    optimizer: Optimizer, scheduler: LRScheduler | None, layout: Layout, by_player: list[float]
) -> None:
    """Multiply each player's step size, now and in the rest of its schedule."""
    factors = [_for_group(group, layout, by_player) for group in optimizer.param_groups]
    for group, factor in zip(optimizer.param_groups, factors, strict=True):
        for key in group.keys() & {"lr", "initial_lr", "max_lr", "min_lr"}:
            group[key] *= factor
    waiting = [scheduler]
    while waiting:
        part: Any = waiting.pop()
        waiting.extend(private.inner_schedulers(part))
        if hasattr(part, "base_lrs"):
            part.base_lrs = [lr * f for lr, f in zip(part.base_lrs, factors, strict=True)]


def _for_group(group: dict[str, Any], layout: Layout, by_player: list[float]) -> float:
    inside = set(map(id, group["params"]))
    values = {v for v, ids in zip(by_player, layout.identities, strict=True) if inside & set(ids)}
    if len(values) > 1:
        raise InputError(
            "One of the optimiser's groups holds several players, whose step sizes differ. Give "
            "each player its own groups, or the method one lr."
        )
    return values.pop() if values else by_player[0]


def _has_own_lr(make: MakeOptimizer, optimizer: Optimizer) -> bool:
    """Whether the optimiser itself was given an lr, even one that equals its default."""
    declared = inspect.signature(type(optimizer)).parameters
    if "lr" not in declared:
        return False
    own, default = optimizer.defaults.get("lr"), declared["lr"].default
    if isinstance(make, partial) and len(make.keywords) >= len(declared) - 1:
        # A config gives every argument, and leaves SGD's lr in when it names another optimiser.
        return own not in (default, _SGD_DEFAULT_LR)
    return own is not default


def _check_own_lr(
    method: UpdateRule, make: MakeOptimizer, optimizer: Optimizer, step_sizes: list[float]
) -> None:
    own, name = optimizer.defaults.get("lr"), type(optimizer).__name__
    if own in step_sizes or isinstance(method.lr, str):
        return
    advice = "Set the step size on the method alone (--method.lr)."
    if _has_own_lr(make, optimizer):
        if own not in (
            inspect.signature(type(optimizer)).parameters["lr"].default,
            _SGD_DEFAULT_LR,
        ):
            raise InputError(
                f"{name} was given lr={own}, which the method's lr would override. {advice}"
            )
    elif name == "SGD" or method.lr != DEFAULT_LR or "lr" not in getattr(make, "keywords", ()):
        return  # what is left is a config that may have named this lr, and none for the method
    warn(f"{name} has lr={own}, but the method's lr, {method.lr}, is what counts. {advice}")


def _give_step_sizes(
    method: UpdateRule,
    make: MakeOptimizer,
    optimizer: Optimizer,
    layout: Layout,
    step_sizes: list[float],
) -> None:
    """A user's own groups keep the step sizes that they name, and otherwise get the method's."""
    groups, default = optimizer.param_groups, optimizer.defaults.get("lr")
    unnamed = [] if _has_own_lr(make, optimizer) else [g for g in groups if g["lr"] is default]
    if method.lr == DEFAULT_LR:
        if unnamed:
            warn(f"The optimiser's own groups name no lr, so they train at its default, {default}.")
        return
    for group in unnamed:
        group["lr"] = _for_group(group, layout, step_sizes)
    if not {float(group["lr"]) for group in groups} & set(step_sizes):
        warn(f"The optimiser's own groups set their step sizes, so lr={method.lr} is not used.")


def _build_scheduler(method: UpdateRule, optimizer: Optimizer) -> LRScheduler:
    before = [float(group["lr"]) for group in optimizer.param_groups]
    assert method.scheduler is not None
    scheduler = method.scheduler(optimizer)
    for lr, group in zip(before, optimizer.param_groups, strict=True):
        own = [float(group[key]) for key in ("initial_lr", "max_lr") if key in group]
        if own and lr not in own and method.lr != DEFAULT_LR:
            name = type(scheduler).__name__
            warn(f"{name} sets the step sizes itself, so the method's lr={method.lr} is not used.")
            break
    if isinstance(scheduler, ReduceLROnPlateau) and not hasattr(scheduler, "monitor"):
        scheduler.monitor = "hamiltonian/value"  # type: ignore[attr-defined]
    return scheduler


def _prefer_foreach(optimizer: Optimizer, layout: Layout) -> None:
    """On a CPU it gives the same bits in fewer calls, but needs room for a copy of the weights."""
    is_small = sum(layout.sizes) <= _FOREACH_UP_TO and layout.device.type == "cpu"
    if is_small and type(optimizer) in (torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop):
        for group in optimizer.param_groups:
            options = [group.get(key) for key in ("fused", "differentiable", "capturable")]
            numbers = [group["lr"], *group.get("betas", ())]
            if group["foreach"] is None and not any([*options, *map(torch.is_tensor, numbers)]):
                group["foreach"] = True


def _set_momentum(optimizer: Optimizer, momentum: float) -> None:
    if optimizer.defaults.get("momentum") != 0:
        raise InputError(
            f"{type(optimizer).__name__} takes no momentum, or has been given its own. "
            "Leave out the method's momentum."
        )
    for group in optimizer.param_groups:
        group["momentum"] = momentum
