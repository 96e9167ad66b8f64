"""The paper's decreasing step size."""

from typing import Any, Literal

import numpy as np
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hamgan.support.errors import check_count, check_positive


class DecreasingLR(LRScheduler):
    """The paper's decreasing step size: γ for k ≤ k0, then (2k + 1)/((k + 1)²·μ).

    Args:
        optimizer: The optimiser, which the method gives.
        switch_step: The step k0. "theory" takes it, and μ, from `lr: theory`.
        mu: The constant μ. By default it is 2/(γ·k0), which makes the switch continuous. A smaller
            one makes the step size jump up.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        switch_step: int | Literal["theory"] = 10_000,
        mu: float | None = None,
    ) -> None:
        if switch_step != "theory":
            check_count("switch_step", switch_step)
        if mu is not None:
            check_positive("mu", mu)
        self.switch_step = switch_step
        self.mu = mu
        super().__init__(optimizer)

    def at(self, k: Any, lr: float) -> Any:
        """The step size at step k, or at an array of steps."""
        if self.switch_step == "theory":  # not chosen yet
            return lr
        mu = 2 / (lr * self.switch_step) if self.mu is None else self.mu
        return np.where(k <= self.switch_step, lr, (2 * k + 1) / ((k + 1.0) ** 2 * mu))

    def get_lr(self) -> list[Any]:
        return [float(self.at(self.last_epoch, float(lr))) for lr in self.base_lrs]
