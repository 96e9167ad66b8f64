"""Distances from the current point to a known answer."""

from typing import Any

from torch import Tensor

from hamgan.metrics.latest import Latest


class SquaredDistance(Latest):
    """‖x − x*‖², from `update(x, solution)`."""

    def measure(self, *inputs: Tensor) -> Tensor:
        x, solution = (point.cpu().double() for point in inputs)
        return (x - solution).square().sum()


class GeneratorDistance(Latest):
    """|μ − mean| + ||σ| − deviation|, from `update(mu, sigma)`: σ and −σ are one generator.

    Args:
        mean: Of the data.
        deviation: The data's standard deviation.
        **kwargs: For `torchmetrics.Metric`.
    """

    def __init__(self, mean: float, deviation: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mean = mean
        self.deviation = deviation

    def measure(self, *inputs: Tensor) -> Tensor:
        mu, sigma = inputs
        return (mu - self.mean).abs() + (sigma.abs() - self.deviation).abs()
