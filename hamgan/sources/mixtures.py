"""The two synthetic benchmarks: Gaussians on a ring, and on a grid."""

import numpy as np
import torch

from hamgan.sources.labels import number_classes
from hamgan.sources.source import MemorySource, Source
from hamgan.sources.spec import DataSpec

POINTS = 10_000


def ring(labelled: bool) -> Source:
    angles = np.arange(8) * np.pi / 4
    # Rounded, because the last digit of a cosine differs between machines.
    modes = np.stack([np.cos(angles), np.sin(angles)], axis=1).round(12)
    return _mixture(modes, 0.02, labelled)


def grid(labelled: bool) -> Source:
    ticks = np.linspace(-1, 1, 5)
    return _mixture(np.array([(x, y) for x in ticks for y in ticks]), 0.0125, labelled)


def _mixture(modes: np.ndarray, deviation: float, labelled: bool) -> Source:
    # RandomState, unlike Generator, gives the same numbers in every version of numpy.
    random = np.random.RandomState(0)
    mode_of_point = random.permutation(POINTS) % len(modes)
    points = modes[mode_of_point] + deviation * random.standard_normal((POINTS, 2))
    classes, labels = number_classes(mode_of_point if labelled else None, "The mixture")
    spec = DataSpec(
        shape=(2,),
        columns=("x", "y"),
        classes=classes,
        modes=tuple(map(tuple, modes.tolist())),
        mode_deviation=deviation,
    )
    return MemorySource(spec, torch.from_numpy(points).float(), labels)
