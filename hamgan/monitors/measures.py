"""How far a point is from solving its game. `fit` and `compare` both measure with this."""

import math

import torch
from torch import Tensor

from hamgan.core.chunking import pass_size
from hamgan.core.draw import Indices, columns
from hamgan.core.field import Field
from hamgan.core.protocols import FiniteSum
from hamgan.metrics.distances import SquaredDistance
from hamgan.metrics.hamiltonian import Hamiltonian
from hamgan.metrics.latest import Latest
from hamgan.sources.spec import DataSpec
from hamgan.support.randomness import stream

EXACT_UP_TO = 20_000
SUBSET = 2048  # components in each half of an estimate of H
LARGE_SAMPLE = 512  # values
#: Of large samples, a half has one for every 100 that have been trained on, within these limits.
_TRAINED_PER_MEASURED, _FEWEST, _MOST = 100, 4, 320
_FEWEST_IN_WHOLE_BATCHES = 16
_HEAVY_BATCH = 2**18  # values
_CHEAP = 2**19  # values, which a half may have from the start


class Measures:
    """H, the distances, the losses and the cost.

    Args:
        exact_up_to: H is estimated for more components than this. Left at its default, it is also
            estimated for all but a few large samples.

    Attributes:
        exact: Whether every H is exact.
        initial: The values at x0, which the relative ones are divided by.
    """

    def __init__(self, field: Field, exact_up_to: int = EXACT_UP_TO) -> None:
        self.field = field
        self._values = _values_per_sample(field.data)
        self._is_automatic = self._values > LARGE_SAMPLE and exact_up_to == EXACT_UP_TO
        most = 2 * self.subset_size(0) if self._is_automatic else exact_up_to
        self.exact = field.data.size <= most
        self.initial: dict[str, float] = {}
        players = range(len(field.layout.players))
        self._names = field.game.player_names or [f"player_{k}" for k in players]
        self._hamiltonian = Hamiltonian()
        self._distance = SquaredDistance()
        self._cost = Latest()

    def at(self, x: Tensor, step: int, cost: int) -> dict[str, float]:
        field = self.field
        field.begin()
        is_as_cheap = self._is_automatic and field.data.size <= 2 * self.subset_size(step)
        value, losses = self._exact(x) if self.exact or is_as_cheap else self._estimate(x, step)
        values = {"hamiltonian/value": value}
        with torch.no_grad():
            values |= field.at(x, lambda: self._distances(x))
        if step == 0 or not self.initial:
            self.initial = dict(values)
        for key, first in self.initial.items():
            # An estimate of H can be negative, and is then no measure of the later ones.
            is_unit = first != 0 and not (first < 0 and key == "hamiltonian/value")
            if is_unit and key in values and key.startswith(("hamiltonian/", "distance/")):
                name = "hamiltonian/relative" if key == "hamiltonian/value" else f"{key}_relative"
                values[name] = values[key] / first
        values |= {f"loss/{n}": loss for n, loss in zip(self._names, losses.tolist(), strict=True)}
        return values | {"cost/gradients": float(self._cost.of(cost))}

    def subset_size(self, step: int) -> int:
        """The number of components in each half of an estimate of H."""
        if self._values <= LARGE_SAMPLE:
            return SUBSET
        data = self.field.data
        trained_on = step * data.total_batch_size
        wanted = max(trained_on // _TRAINED_PER_MEASURED, _CHEAP // self._values, _FEWEST)
        if wanted < _FEWEST_IN_WHOLE_BATCHES:  # A batch of such large samples costs a whole step.
            return wanted
        return pass_size(data) * math.ceil(min(wanted, _MOST) / pass_size(data))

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
        data, shape = self.field.data, (2, self.subset_size(step))
        halves: Indices = stream(data.seed, "monitor", step).integers(data.size, size=shape)
        (xi_a, losses_a), (xi_b, losses_b) = (self.field.survey(x, half) for half in halves)
        xi_a, xi_b = (self.field.projection.field(x, xi) for xi in (xi_a, xi_b))
        return float(self._hamiltonian.of(xi_a, xi_b)), (losses_a + losses_b) / 2


def has_large_samples(data: FiniteSum) -> bool:
    """Whether they are so large, as images are, that a full pass is worth many steps."""
    return _values_per_sample(data) > LARGE_SAMPLE


def largest_chunk(data: FiniteSum) -> int | None:
    """The limit of a monitor's chunks, where samples are large."""
    values, batch = _values_per_sample(data), pass_size(data)
    if values <= LARGE_SAMPLE:
        return None
    # A pass holds all players' graphs, where a turn holds one. Batch statistics need a few samples.
    return batch // 2 if values * batch > _HEAVY_BATCH and batch >= 8 else batch


def large_sample_interval(data: FiniteSum) -> int:
    """The steps in which training sees enough samples to pay for the largest estimate of H."""
    steps = _MOST * _TRAINED_PER_MEASURED / data.total_batch_size
    return 100 * min(math.ceil(steps / 100), 20)


def _values_per_sample(data: FiniteSum) -> int:
    """A table's rows do not count, nor do the vectors and matrices of a game that is no GAN."""
    if isinstance(spec := getattr(data, "spec", None), DataSpec):
        parts = [] if spec.columns else [spec, spec.condition]
        shapes = [part.shape for part in parts if part is not None]
    else:
        batch = columns(data.trial_batch().data)
        shapes = [part.shape[1:] for part in batch if isinstance(part, Tensor) and part.ndim >= 4]
    return sum(map(math.prod, shapes))
