"""Which components each step uses, and how its coins fall."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hamgan.core.draw import Indices
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream

# Steps are drawn a block at a time, since making a generator costs more than a small game's step.
# Both numbers are part of every seed's meaning: changing one changes every resumed run.
BLOCK = 512
COINS = 4

Floats = NDArray[np.float64]


class Block(NamedTuple):
    indices: Indices  # [step, pair, batch, component]
    weights: Floats | None  # [step, pair]
    coins: Floats  # [step, coin], uniform on [0, 1)
    seeds: Indices  # [step], for noise inside the losses


class Sampling:
    """Uniform batches, with replacement; or τ of the n² pairs, without."""

    weighted = False

    def __init__(self, n: int, pairs: int = 1) -> None:
        if pairs > n * n:
            raise InputError(f"pairs is {pairs}, but there are only {n}² pairs. Lower it.")
        self.n = n
        self.pairs = pairs

    def block(self, seed: int, number: int, batches: int, batch_size: int) -> Block:
        """Steps `number * BLOCK` onwards. Asking for more batches leaves the first ones alone."""
        rng = stream(seed, "draws", number)
        coins, seeds = rng.random((BLOCK, COINS)), rng.integers(2**32, size=BLOCK)
        if self.pairs == 1 and not self.weighted:
            indices = rng.integers(self.n, size=(batches, BLOCK, 1, batch_size))
            return Block(np.moveaxis(indices, 0, 2), None, coins, seeds)
        i, j, weights = self.choose_pairs(rng)
        return Block(np.stack([i, j], axis=2)[:, :, :batches, None], weights, coins, seeds)

    def choose_pairs(self, rng: np.random.Generator) -> tuple[Indices, Indices, Floats | None]:
        chosen = np.stack([rng.choice(self.n**2, self.pairs, replace=False) for _ in range(BLOCK)])
        return chosen // self.n, chosen % self.n, None
