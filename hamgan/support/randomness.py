"""Random numbers as functions of a seed and a purpose, never of what was drawn before."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A generator that is independent of those for any other seed, purpose or number."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), number, seed])


def derive_seed(seed: int, purpose: str, number: int = 0) -> int:
    return int(stream(seed, purpose, number).integers(2**32))


def seed_torch(seed: int, device: torch.device) -> None:
    # torch.manual_seed visits every back end, which is too slow to do at every pass.
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's code may draw from, then put them back."""
    before = random.getstate(), np.random.get_state(), torch.get_rng_state()
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
        torch.set_rng_state(before[2])


def normal_rows(key: int, rows: NDArray[np.int64], width: int) -> Tensor:
    """Rows of an endless table of standard normal numbers, without storing the table."""
    # SplitMix64 can jump to any position, which numpy's generators cannot do for an array of them.
    z = (rows[:, None] * width + np.arange(width) + (key << 31)).astype(np.uint64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    uniform = (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52
    return torch.special.ndtri(torch.from_numpy(uniform))
