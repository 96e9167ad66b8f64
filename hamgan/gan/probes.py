"""Finds out what a network can do by calling it with other weights and inputs.

A new network shows little: its outputs are small, and layers that start at zero hide their inputs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hamgan.support.randomness import seeded

# Of the noise on each weight, relative to its size. Only a shallow network needs the large ones.
_SHAKES = (0, 3, -3, 30, -30, 1000, -1000)
_WIDEST = 10.0  # range that counts as bounded


def bounds(network: nn.Module, call: Callable[[float], Tensor]) -> tuple[float, float] | None:
    """The range that no weights or inputs make it leave, as behind a sigmoid; None if it has none.

    `call(scale)` gives the network's output for inputs that are so many times as large.
    """
    lows, highs = [], []
    for size in _SHAKES:
        with _shaken(network, size):
            values = call(1 + abs(size))
        if (values := values[~values.isnan()]).numel():  # a deep network overflows
            lows.append(float(values.min()))
            highs.append(float(values.max()))
            if not max(highs) - min(lows) <= _WIDEST:
                return None
    if len(lows) < 2 or (low := min(lows)) == (high := max(highs)):
        return None
    # Normalised layers also keep values small, but they reach no limit twice.
    saturates = lows.count(low) > 1 or highs.count(high) > 1
    return (low, high) if saturates or 0 <= low < high <= 1 else None


def ignores(
    network: nn.Module, call: Callable[[Tensor], Tensor], one: Tensor, other: Tensor
) -> bool:
    """Whether two inputs give the same output, with its weights and with others nearby."""
    for size in 0, 1:
        outputs = []
        for given in one, other:
            with _shaken(network, size):
                outputs.append(call(given.clone()))
        if not (outputs[0] - outputs[1]).abs().max() <= 1e-5 * outputs[0].abs().max():
            return False
    return True


@contextmanager
def _shaken(network: nn.Module, size: int) -> Iterator[None]:
    """Add noise to the trainable weights meanwhile. Each size has its own random numbers."""
    weights = [each for each in network.parameters() if each.requires_grad]
    before = [(each, each.detach().clone()) for each in (*weights, *network.buffers())]
    with torch.no_grad(), seeded(abs(size), next(network.parameters()).device):
        try:
            for weight in weights:
                typical = weight.square().mean().sqrt().clamp(min=0.02)
                weight.add_(torch.randn_like(weight) * (size * typical))
            yield
        finally:
            for tensor, value in before:
                tensor.copy_(value)
