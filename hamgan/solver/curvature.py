"""Estimates a game's curvature from products with J, for `lr: auto`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hamgan.core.draw import Batch
from hamgan.core.field import Field
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream

_ITERATIONS = 4
_COMPONENTS, _LEAST_BATCHES = 256, 10
_SAFETY = 0.4  # stable up to 2, and the curvature may grow on the way from x0


@dataclass(frozen=True)
class Curvature:
    """The curvature at x0, along the direction v that the batches stretch most.

    Attributes:
        batches: M, the mean of ‖J_i v‖².
        mean: L, which is ‖Jv‖² and so at most M. M² − L² bounds the variance of J_iᵀJ_j v.
    """

    batches: float
    mean: float

    def first_order_step(self) -> float:
        return _SAFETY * math.sqrt(self.mean) / self.batches

    def hamiltonian_step(self) -> float:
        """M²/L estimates the expected smoothness 𝓛."""
        return _SAFETY * self.mean / self.batches**2

    def variance_reduced_step(self, p: float) -> float:
        """Noise grows as γ²·variance a step, for the 1/p steps between refreshes."""
        deviation = math.sqrt(max(self.batches**2 - self.mean**2, 0))
        return 1 / max(self.batches / _SAFETY, deviation / (2 * math.sqrt(p)))

    def consensus_step(self, weight: float, hamiltonian_step: float) -> float:
        step = 1 / (1 / self.first_order_step() + weight / hamiltonian_step)
        return min(step, weight) if weight else step  # above 2λ, a pure rotation grows


def estimate_curvature(field: Field, x: Tensor, exact: bool = False) -> Curvature:
    """Run power iteration on the mean of J_iᵀJ_i, or if `exact` on the whole data set's JᵀJ."""
    rng = stream(field.data.seed, "curvature")
    batches: Sequence[Batch | None] = [None] if exact else _disjoint_batches(field)
    v = torch.from_numpy(rng.standard_normal(len(x))).to(x)
    for _ in range(_ITERATIONS * (3 if exact else 1)):
        v = v / v.norm()
        mean = stretched = torch.zeros_like(x)
        for batch in batches:
            with field.jacobian(x, batch) as jacobian:
                pushed = jacobian.matvec(v)
                mean = mean + pushed / len(batches)
                stretched = stretched + jacobian.rmatvec(pushed) / len(batches)
        curvature = Curvature(float(v @ stretched), float(mean @ mean))
        if not 0 < curvature.mean < math.inf:
            raise InputError("lr: auto finds no curvature at the starting point. Give a step size.")
        v = stretched
    return curvature


def _disjoint_batches(field: Field) -> list[Batch]:
    """A component drawn twice would count double, which matters where components are sparse."""
    data, layout = field.data, field.layout
    size = data.total_batch_size
    count = max(1, min(data.size // size, max(_LEAST_BATCHES, _COMPONENTS // size)))
    rng = stream(data.seed, "curvature batches")
    chosen = rng.choice(data.size, (count, size), replace=size > data.size)
    with data.loading(0):
        taken = [data.take(indices) for indices in data.own_part(chosen)]
    return [
        Batch(each, data.batch_size, k).to(layout.device, layout.dtype)
        for k, each in enumerate(taken)
    ]
