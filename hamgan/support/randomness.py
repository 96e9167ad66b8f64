"""Random numbers as functions of a seed and a purpose, never of what was drawn before."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A generator that is independent of those for any other seed, purpose or number."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), number, seed])


def derive_seed(seed: int, purpose: str, number: int = 0) -> int:
    return int(stream(seed, purpose, number).integers(2**32))


_CPU = torch.device("cpu")


def generator_states(device: torch.device) -> dict[str, Any]:
    """Of the global generators that a user's code may draw from."""
    states: dict[str, Any] = {"python": random.getstate(), "numpy": np.random.get_state(False)}
    inner = states["numpy"]["state"]  # as lists: quicker to put back, and plain for a checkpoint
    inner.update({k: v.tolist() for k, v in inner.items() if isinstance(v, np.ndarray)})
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states | {"cpu": torch.get_rng_state()}


def set_generator_states(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu" and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


def seed_torch(seed: int, device: torch.device) -> None:
    # torch.manual_seed visits every back end, which is too slow to do at every pass.
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


class BorrowedGenerators:
    """Seeds the global generators, as often as need be, and then puts them back as they were."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._states: dict[str, Any] | None = None

    def seed(self, seed: int) -> None:
        self._states = self._states or generator_states(self.device)
        random.seed(seed)
        np.random.seed(seed)
        seed_torch(seed, self.device)

    def give_back(self) -> None:
        if self._states is not None:
            set_generator_states(self._states, self.device)
            self._states = None


@contextmanager
def seeded(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed the global generators, that of `device` too, and then put them back."""
    generators = BorrowedGenerators(device)
    generators.seed(seed)
    try:
        yield
    finally:
        generators.give_back()


def python_or_numpy_has_drawn(seed: int) -> bool:
    """Since they were given this seed. It draws from both."""
    first = random.Random(seed).random(), np.random.RandomState(seed).random()
    return (random.random(), np.random.random()) != first


def normal_rows(key: int, rows: NDArray[np.int64], width: int) -> Tensor:
    """Rows of an endless table of standard normal numbers, without storing the table."""
    # SplitMix64 can jump to any position, which numpy's generators cannot do for an array of them.
    z = (rows[:, None] * width + np.arange(width) + (key << 31)).astype(np.uint64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    uniform = (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52
    return torch.special.ndtri(torch.from_numpy(uniform))
