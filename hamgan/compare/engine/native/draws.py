"""Uniform batches, drawn in C++. NumPy takes longer for them than a small game's steps take."""

import ctypes
from pathlib import Path

import numpy as np

from hamgan.compare.engine.native.library import library
from hamgan.core.draw import Indices
from hamgan.data.sampling import BLOCK, COINS, Block, Sampling
from hamgan.support.randomness import stream


class NativeDraws:
    """Fills `indices`, which is [step, pair, batch, component], with one block after another."""

    def __init__(self, sampling: Sampling, seed: int, indices: Indices) -> None:
        self._draw = library(Path(__file__).with_suffix(".cpp").read_text(encoding="utf-8")).draw
        self._sampling, self._seed = sampling, seed
        self._block = Block(indices, None, np.empty((BLOCK, COINS)), np.empty(0, np.int64))
        pointers = (ctypes.c_void_p(each.ctypes.data) for each in (self._block.coins, indices))
        sizes = map(ctypes.c_long, (BLOCK, COINS, *indices.shape[2:], sampling.n))
        self._arguments = [*pointers, *sizes]

    def __call__(self, number: int) -> Block:
        """It has no seeds for noise, which a recorded game does not draw."""
        numbers = stream(self._seed, "draws", number).bit_generator.state["state"]
        words = (numbers["inc"] << 128 | numbers["state"]).to_bytes(32, "little")
        self._draw(words, *self._arguments)
        return self._block

    def equals_numpy(self) -> bool:
        """Another release of NumPy may draw in another way, and other samplings do."""
        sampling = self._sampling
        if type(sampling) is not Sampling or sampling.pairs > 1 or sampling.n >= 2**32:
            return False
        found, wanted = self(0), sampling.block(self._seed, 0, *self._block.indices.shape[2:])
        return all(
            map(np.array_equal, (found.indices, found.coins), (wanted.indices, wanted.coins))
        )
