"""The training curves, from a run's TensorBoard files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

_SHOWN = ("quality/", "hamiltonian/value", "loss/", "distance/")
_MOST_POINTS = 300


@dataclass
class Curve:
    """`points` lie in a box of 100 × 100, as SVG wants them."""

    name: str
    points: str
    steps: tuple[int, int]
    low: float
    high: float
    last: float
    logarithmic: bool


def training_curves(folder: Path, last_step: int) -> list[Curve]:
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    if not any(folder.glob("events.out.*")):
        return []
    events = EventAccumulator(str(folder), {"scalars": 0, "images": 1}).Reload()
    curves = []
    for start in _SHOWN:
        for tag in events.Tags()["scalars"]:
            if tag.startswith(start) and not tag.endswith("_relative"):
                logged = {e.step: e.value for e in events.Scalars(tag) if e.step <= last_step}
                if finite := sorted(item for item in logged.items() if np.isfinite(item[1])):
                    curves.append(_curve(tag, *np.array(finite).T))
    return curves


def _curve(name: str, steps: np.ndarray, values: np.ndarray) -> Curve:
    low, high = values.min(), values.max()
    logarithmic = bool(low > 0 and high > 30 * low)
    heights = np.log(values) if logarithmic else values
    x, y = (100 * (each - each.min()) / (np.ptp(each) or 1) for each in (steps, heights))
    kept = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int)
    points = " ".join(f"{x[k]:.2f},{100 - y[k]:.2f}" for k in kept)
    return Curve(name, points, (int(steps[0]), int(steps[-1])), low, high, values[-1], logarithmic)
