"""Pairs drawn with unequal probabilities, and weighted by 1/(n²·probability) to stay unbiased."""

from typing import Any

import numpy as np

from hamgan.data.sampling import BLOCK, Floats, Indices, Sampling
from hamgan.support.errors import InputError


class DiagonalSampling(Sampling):
    """j = i with the given probability; otherwise j is uniform over the others."""

    weighted = True

    def __init__(self, n: int, pairs: int, diagonal: float) -> None:
        if not 0 < diagonal < 1 or n < 2:
            raise InputError(
                f"diagonal must be in (0, 1), with two or more components; got {diagonal!r}. "
                "A pair that is never drawn would bias the estimate."
            )
        self.n, self.pairs, self.diagonal = n, pairs, diagonal

    def choose_pairs(self, rng: np.random.Generator) -> tuple[Indices, Indices, Floats]:
        n, shape = self.n, (BLOCK, self.pairs)
        i, same = rng.integers(n, size=shape), rng.random(shape) < self.diagonal
        j = np.where(same, i, (i + rng.integers(1, n, size=shape)) % n)
        return i, j, np.where(same, 1 / (n * self.diagonal), (n - 1) / (n * (1 - self.diagonal)))


class GivenSampling(Sampling):
    """From n probabilities, for i and j independently, or from n × n for the pair."""

    weighted = True

    def __init__(self, n: int, pairs: int, probabilities: Any) -> None:
        try:
            if isinstance(probabilities, str):
                with open(probabilities, "rb") as file:
                    probabilities = np.lib.format.read_array(file, allow_pickle=False)
            mass = np.asarray(probabilities).astype(np.float64, casting="same_kind")
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot read probabilities: {error}. Give numbers, an .npy file or smoothness."
            ) from error
        if mass.shape not in ((n,), (n, n)):
            raise InputError(
                f"probabilities must have the shape ({n},) or ({n}, {n}); it has {mass.shape}."
            )
        if not (np.isfinite(mass) & (mass > 0)).all():
            raise InputError(
                "probabilities must all be finite and above 0: a pair that is never drawn would "
                "bias the estimate."
            )
        self.n, self.pairs, self.probabilities = n, pairs, mass / mass.sum()

    def choose_pairs(self, rng: np.random.Generator) -> tuple[Indices, Indices, Floats]:
        n, p, shape = self.n, self.probabilities, (BLOCK, self.pairs)
        if p.ndim == 1:
            i, j = rng.choice(n, (2, *shape), p=p)
            return i, j, 1 / (n**2 * p[i] * p[j])
        i, j = np.divmod(rng.choice(n**2, shape, p=p.ravel()), n)
        return i, j, 1 / (n**2 * p[i, j])
