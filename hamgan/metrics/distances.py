"""Distances from the current point to a known answer."""

from typing import Any

from torch import Tensor

from hamgan.metrics.latest import Latest


class SquaredDistance(Latest):
    """The squared distance ‖x − x*‖² to the solution. Call `update(x, solution)`."""

    def measure(self, *inputs: Tensor) -> Tensor:
        x, solution = (point.cpu().double() for point in inputs)
        return (x - solution).square().sum()


class GeneratorDistance(Latest):
    """The distance |μ − mean| + ||σ| − deviation|, as ±σ are alike. Call `update(mu, sigma)`.

    Args:
        mean: The data's mean.
        deviation: The data's standard deviation.
        **kwargs: The arguments of `torchmetrics.Metric`.
    """

    def __init__(self, mean: float, deviation: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mean = mean
        self.deviation = deviation

    def measure(self, *inputs: Tensor) -> Tensor:
        mu, sigma = inputs
        return (mu - self.mean).abs() + (sigma.abs() - self.deviation).abs()
