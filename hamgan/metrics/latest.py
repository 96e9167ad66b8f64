"""The base of the metrics that describe one point, and so accumulate nothing."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from hamgan.support.devices import in_float64


class Latest(Metric):
    """Holds the last value given, in float64. All processes have the same, so it is not synced."""

    full_state_update = False
    value: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(sync_on_compute=False, **kwargs)
        self.add_state("value", torch.tensor(torch.nan, dtype=torch.float64))

    def measure(self, *inputs: Any) -> Tensor | float:
        (value,) = inputs
        return value

    def update(self, *inputs: Any) -> None:
        self.value = self.of(*inputs)

    def compute(self) -> Tensor:
        return self.value

    def of(self, *inputs: Any) -> Tensor:
        """Return the value alone: torchmetrics' wrappers cost more than measuring a small game."""
        if isinstance(value := self.measure(*inputs), Tensor):
            return in_float64(value.detach())
        return torch.tensor(value, dtype=torch.float64)
