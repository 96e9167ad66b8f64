"""Random numbers as functions of a seed and a purpose, never of what was drawn before."""

import ctypes
import random
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hamgan.support.devices import CPU


def stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A generator that is independent of those for any other seed, purpose or number."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), number, seed])


def derive_seed(seed: int, purpose: str, number: int = 0) -> int:
    return int(stream(seed, purpose, number).integers(2**32))


_MERSENNE_BYTES = 624 * 4 + 4  # The key, and the position in it.
_last_read: tuple[bytes | None, dict[str, Any]] = (None, {})


def _numpy_memory() -> bytes | None:
    """The memory of NumPy's global generator, unless that is of an unusual kind."""
    bits = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(bits) is not np.random.MT19937:
        return None
    return ctypes.string_at(bits.ctypes.state_address, _MERSENNE_BYTES)


def _numpy_state() -> dict[str, Any]:
    """Reading it takes as long as a small game's pass, so that is skipped if nothing has drawn."""
    global _last_read
    memory = _numpy_memory()
    # A spare normal number is kept outside that memory, and drawing it would leave no trace there.
    if not memory or memory != _last_read[0] or _last_read[1]["has_gauss"]:
        state = np.random.get_state(legacy=False)
        inner = state["state"]  # Lists are quicker to put back, and plain for a checkpoint.
        inner.update({k: v.tolist() for k, v in inner.items() if isinstance(v, np.ndarray)})
        _last_read = memory, state
    return _last_read[1]


def generator_states(device: torch.device) -> dict[str, Any]:
    """The states of the global generators that a user's code may draw from."""
    states: dict[str, Any] = {"python": random.getstate(), "numpy": _numpy_state()}
    if device != CPU:
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states | {"cpu": torch.get_rng_state()}


def set_generator_states(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["cpu"])
    if device != CPU and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


def seed_torch(seed: int, device: torch.device) -> None:
    # torch.manual_seed visits every back end, which is too slow to do at every pass.
    torch.default_generator.manual_seed(seed)
    if device != CPU:
        module = torch.get_device_module(device)
        # A module's own manual_seed seeds the current device, which may be another.
        each = getattr(module, "default_generators", ()) if device.index is not None else ()
        (each[device.index] if each else module).manual_seed(seed)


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
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed the global generators, that of `device` too, and then put them back."""
    generators = BorrowedGenerators(device)
    generators.seed(seed)
    try:
        yield
    finally:
        generators.give_back()


def generator_positions(device: torch.device, seed: int) -> list[object]:
    """Two calls give equal lists if nothing was drawn between them. `seed` was the last given."""
    states = [torch.get_rng_state()]
    if device != CPU:
        states.append(torch.get_device_module(device).get_rng_state(device))
    is_untouched = (_numpy_memory() or b"").startswith(seed.to_bytes(4, sys.byteorder))
    numpy = None if is_untouched else _numpy_state()  # The seed is its first word until it draws.
    return [random.getstate(), numpy, *(state.numpy().tobytes() for state in states)]


def python_or_numpy_has_drawn(seed: int) -> bool:
    """Since they were given this seed. It draws from both."""
    first = random.Random(seed).random(), np.random.RandomState(seed).random()
    return (random.random(), np.random.random()) != first


def normal_rows(key: int, rows: NDArray[np.int64], width: int) -> Tensor:
    """Rows of an endless table of standard normal numbers, without storing the table."""
    # SplitMix64 can jump to any position, which numpy's generators cannot do for an array of them.
    z = np.add.outer(rows * width + (key << 31), np.arange(width)).view(np.uint64)
    z *= 0x9E3779B97F4A7C15
    z ^= z >> 30
    z *= 0xBF58476D1CE4E5B9
    z ^= z >> 27
    z *= 0x94D049BB133111EB
    z ^= z >> 31
    z >>= 12
    z |= 0x3FF << 52  # As the bits of a float64, it is now 1 + z/2⁵².
    uniform = z.view(np.float64)
    uniform -= 1 - 2.0**-53
    return torch.special.ndtri(torch.from_numpy(uniform))
