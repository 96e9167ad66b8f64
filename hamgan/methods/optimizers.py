"""Builds the torch optimiser and scheduler that sit under a method."""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from hamgan.core.layout import Layout
from hamgan.support.errors import InputError

if TYPE_CHECKING:
    from hamgan.methods.base import Method

_SGD_DEFAULT_LR = 1e-3


def for_each_player(lr: Any, layout: Layout) -> list[float]:
    count = len(layout.players)
    if not isinstance(lr, Sequence):
        return [float(lr)] * count
    if len(lr) != count:
        raise InputError(f"lr has {len(lr)} values for {count} players. Give one, or one for each.")
    return [float(value) for value in lr]


def spread(step_sizes: Tensor, layout: Layout) -> Tensor:
    """From one step size for each player, along the last axis, to one for each entry of x."""
    sizes = torch.tensor(layout.player_sizes, device=step_sizes.device)
    return step_sizes.repeat_interleave(sizes, dim=-1)


def build_optimizer(
    method: "Method", layout: Layout, step_sizes: list[float]
) -> tuple[Optimizer, LRScheduler | None]:
    """One parameter group for each player."""
    groups = [{"params": p, "lr": lr} for p, lr in zip(layout.players, step_sizes, strict=True)]
    try:
        optimizer = method.optimizer(groups)
        _check_optimizer(optimizer, step_sizes)
        if method.momentum:
            _set_momentum(optimizer, method.momentum)
        scheduler = None if method.scheduler is None else method.scheduler(optimizer)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot make the optimiser or its scheduler: {error}. It is given one parameter "
            "group for each player, and one gradient for each step."
        ) from error
    if isinstance(scheduler, ReduceLROnPlateau) and not hasattr(scheduler, "monitor"):
        scheduler.monitor = "hamiltonian/value"  # type: ignore[attr-defined]
    return optimizer, scheduler


def plain_momentum(optimizer: Optimizer) -> float | None:
    """The momentum of an optimiser that takes plain or heavy-ball steps; None for any other."""
    extras = ("dampening", "weight_decay", "nesterov", "maximize")
    groups = optimizer.param_groups
    if (
        type(optimizer) is not torch.optim.SGD
        or has_hooks(optimizer)
        or any(g[k] for g in groups for k in extras)
    ):
        return None
    momenta = {group["momentum"] for group in groups}
    return momenta.pop() if len(momenta) == 1 else None


def has_hooks(optimizer: Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)


def rescale(optimizer: Optimizer, scheduler: LRScheduler | None, factors: list[float]) -> None:
    """Multiply each player's step size, now and in the rest of its schedule."""
    for group, factor in zip(optimizer.param_groups, factors, strict=True):
        for key in group.keys() & {"lr", "initial_lr", "max_lr", "min_lr"}:
            group[key] *= factor
    waiting = [scheduler]
    while waiting:
        part: Any = waiting.pop()
        waiting.extend(getattr(part, "_schedulers", []))
        if hasattr(part, "base_lrs"):
            part.base_lrs = [lr * f for lr, f in zip(part.base_lrs, factors, strict=True)]


def _check_optimizer(optimizer: Optimizer, step_sizes: list[float]) -> None:
    name = type(optimizer).__name__
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, torch.optim.SparseAdam):
        raise InputError(f"optimizer must make a torch optimiser of dense gradients, not {name}.")
    declared = inspect.signature(type(optimizer)).parameters.get("lr")
    own = optimizer.defaults.get("lr")
    # A config that names another optimiser is parsed with the default lr of SGD left in it.
    if declared is not None and own not in (declared.default, _SGD_DEFAULT_LR, *step_sizes):
        raise InputError(
            f"{name} was given lr={own}, which the method's lr would override. "
            "Set the step size on the method alone (--method.lr)."
        )


def _set_momentum(optimizer: Optimizer, momentum: float) -> None:
    if optimizer.defaults.get("momentum") != 0:
        raise InputError(
            f"{type(optimizer).__name__} takes no momentum, or has been given its own. "
            "Leave out the method's momentum."
        )
    for group in optimizer.param_groups:
        group["momentum"] = momentum
