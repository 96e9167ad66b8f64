"""SOAP, the optimiser that runs Adam in the eigenbasis of Shampoo's preconditioner."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from hamgan.support.errors import InputError, check_count, check_positive

_COVARIANCE_DECAY = 0.95
_COVARIANCE_EVERY = 4  # steps
_SIDES = ("rows", "columns")


class SOAP(Optimizer):
    """Adam, in coordinates in which the entries of a weight's gradient are uncorrelated.

    Most of a gradient lies in a few directions, such as an image's coarse shapes. Adam scales each
    entry by itself, and so learns the other directions slowly. SOAP takes a weight's gradient G as
    a matrix with a row for each output, and Q and R as the eigenvectors of the running means of
    G·Gᵀ and Gᵀ·G. A bias gets Adam's own step.

        W ← W − γ·Q·Adam(Qᵀ·G·R)·Rᵀ

    A weight's step is clipped to a root mean square of γ, as in Adafactor: after a change of basis
    or a sudden large gradient it would be several times that.

    Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam", 2024.

    Args:
        params: The parameters, or groups of them.
        lr: The step size γ. Under a `Method`, set that method's instead.
        betas: The decays of the gradient's running mean and of its square's, as for Adam.
        eps: What is added to the root of the mean square, as for Adam.
        weight_decay: Weights shrink by γ times this at each step, as under AdamW. Biases do not.
        precondition_frequency: The steps between updates of the eigenvectors.
        max_precondition_dim: A longer side of a matrix is not rotated, since the eigenvectors' cost
            grows with its cube.
        warmup_steps: The step size rises from 0 over these, while the means are still rough.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        precondition_frequency: int = 50,
        max_precondition_dim: int = 300,
        warmup_steps: int = 100,
    ) -> None:
        check_positive("lr", lr)
        check_positive("eps", eps)
        check_positive("weight_decay", weight_decay, or_zero=True)
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise InputError(f"betas must be two numbers in [0, 1); got {betas!r}.")
        check_count("precondition_frequency", precondition_frequency)
        check_count("max_precondition_dim", max_precondition_dim, least=0)
        check_count("warmup_steps", warmup_steps, least=0)
        defaults = {
            "lr": lr,
            "betas": tuple(betas),
            "eps": eps,
            "weight_decay": weight_decay,
            "precondition_frequency": precondition_frequency,
            "max_precondition_dim": max_precondition_dim,
            "warmup_steps": warmup_steps,
        }
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    with torch.autocast(parameter.device.type, enabled=False):
                        self._step_parameter(parameter, parameter.grad, group)
        return loss

    def _step_parameter(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (beta1, beta2) = self.state[parameter], group["betas"]
        gradient = gradient.flatten(1) if gradient.ndim > 2 else gradient
        if not state:
            state.update(step=0, exp_avg_sq=torch.zeros_like(gradient))
        step = state["step"] = state["step"] + 1
        if gradient.ndim == 2:
            _update_bases(state, gradient, group)

        rotated = mean = _rotated(gradient, state)
        state["exp_avg_sq"].mul_(beta2).addcmul_(rotated, rotated, value=1 - beta2)
        if beta1:  # The mean is kept unrotated, so it stays right when the bases change.
            state.setdefault("exp_avg", torch.zeros_like(gradient)).lerp_(gradient, 1 - beta1)
            mean = _rotated(state["exp_avg"] / (1 - beta1**step), state)
        scale = (state["exp_avg_sq"] / (1 - beta2**step)).sqrt_().add_(group["eps"])
        direction = _rotated(mean / scale, state, back=True)
        lr = float(group["lr"]) * min(1, step / (group["warmup_steps"] or 1))
        if gradient.ndim == 2:
            direction /= (direction.norm() / direction.numel() ** 0.5).clamp(min=1)
            parameter.mul_(1 - lr * group["weight_decay"])
        parameter.sub_(direction.view_as(parameter), alpha=lr)


def _update_bases(state: dict[str, Any], gradient: Tensor, group: dict[str, Any]) -> None:
    step, frequency = state["step"], group["precondition_frequency"]
    is_early = step < frequency
    for side, matrix in zip(_SIDES, (gradient, gradient.T), strict=True):
        size = len(matrix)
        if not 1 < size <= group["max_precondition_dim"]:
            continue
        if step == 1:
            state[f"covariance_of_{side}"] = matrix.new_zeros(size, size)
        covariance = state[f"covariance_of_{side}"]
        if is_early or step % min(_COVARIANCE_EVERY, frequency) == 0:
            covariance.addmm_(matrix, matrix.T, beta=_COVARIANCE_DECAY, alpha=1 - _COVARIANCE_DECAY)
        if step % frequency == 0 or (is_early and step.bit_count() == 1):  # also at 1, 2, 4, …
            state[f"basis_of_{side}"] = _eigenvectors(covariance)


def _eigenvectors(covariance: Tensor) -> Tensor:
    """In the order of their eigenvalues, so that each keeps about the mean square that it had."""
    # Not every device has eigh, and in float32 it can fail on a matrix of low rank. A gradient
    # that is not finite is left for the step to pass on, as Adam does.
    exact = covariance.cpu().double().nan_to_num(0, 0, 0)
    return torch.linalg.eigh(exact).eigenvectors.to(covariance)


def _rotated(matrix: Tensor, state: dict[str, Any], back: bool = False) -> Tensor:
    if (rows := state.get("basis_of_rows")) is not None:
        matrix = (rows if back else rows.T) @ matrix
    if (columns := state.get("basis_of_columns")) is not None:
        matrix = matrix @ (columns.T if back else columns)
    return matrix
