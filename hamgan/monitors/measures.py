"""How far a point is from solving its game. `fit` and `compare` both measure with this."""

import torch
from torch import Tensor

from hamgan.core.draw import Indices
from hamgan.core.field import Field
from hamgan.metrics.distances import SquaredDistance
from hamgan.metrics.hamiltonian import Hamiltonian
from hamgan.metrics.latest import Latest
from hamgan.support.randomness import stream

EXACT_UP_TO = 20_000
SUBSET = 2048  # components in each half of an estimate of H


class Measures:
    """H, the distances, the losses and the cost.

    Attributes:
        initial: The values at x0, which the relative ones are divided by.
    """

    def __init__(self, field: Field, exact_up_to: int = EXACT_UP_TO) -> None:
        self.field = field
        self.exact = field.data.size <= exact_up_to
        self.initial: dict[str, float] = {}
        players = range(len(field.layout.players))
        self._names = field.game.player_names or [f"player_{k}" for k in players]
        self._hamiltonian = Hamiltonian()
        self._distance = SquaredDistance()
        self._cost = Latest()

    def at(self, x: Tensor, step: int, cost: int) -> dict[str, float]:
        field = self.field
        field.begin()
        value, losses = self._exact(x) if self.exact else self._estimate(x, step)
        values = {"hamiltonian/value": value}
        with torch.no_grad():
            values |= field.at(x, lambda: self._distances(x))
        if step == 0 or not self.initial:
            self.initial = dict(values)
        for key, first in self.initial.items():
            if first and key in values and key.startswith(("hamiltonian/", "distance/")):
                name = "hamiltonian/relative" if key == "hamiltonian/value" else f"{key}_relative"
                values[name] = values[key] / first
        values |= {f"loss/{n}": loss for n, loss in zip(self._names, losses.tolist(), strict=True)}
        return values | {"cost/gradients": float(self._cost.of(cost))}

    def _distances(self, x: Tensor) -> dict[str, float]:
        game = self.field.game
        values = {key: float(value) for key, value in game.metrics().items()}
        if (solution := game.solution()) is not None:
            values["distance/optimum"] = float(self._distance.of(x, solution))
        return values

    def _exact(self, x: Tensor) -> tuple[float, Tensor]:
        xi, losses = self.field.survey(x)
        return float(self._hamiltonian.of(self.field.projection.field(x, xi))), losses

    def _estimate(self, x: Tensor, step: int) -> tuple[float, Tensor]:
        """½⟨ξ_A, ξ_B⟩ for independent uniform samples A and B: its mean is exactly H."""
        data = self.field.data
        halves: Indices = stream(data.seed, "monitor", step).integers(data.size, size=(2, SUBSET))
        (xi_a, losses_a), (xi_b, losses_b) = (self.field.survey(x, half) for half in halves)
        xi_a, xi_b = (self.field.projection.field(x, xi) for xi in (xi_a, xi_b))
        return float(self._hamiltonian.of(xi_a, xi_b)), (losses_a + losses_b) / 2
