"""The training curves, from a run's TensorBoard files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_SHOWN = ("quality/", "hamiltonian/value", "loss/", "distance/")
_MOST_POINTS = 300

Scalars = dict[str, dict[int, float]]  # by tag and by step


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


def training_curves(folder: Path, checkpoint: dict[str, Any]) -> list[Curve]:
    """Return the curves in the folder, if they are of the checkpoint's own run."""
    measured, last_step = _measurements(checkpoint), checkpoint.get("global_step", 0)
    logged: Scalars = {}
    for file in sorted(each for each in folder.glob("events.out.*") if each.is_file()):
        scalars = _read(file)
        if file.is_symlink() and not _agree(scalars, measured):
            continue  # A folder from someone else may link to the events of a run of one's own.
        for tag, points in scalars.items():  # A resumed run replaces what came after its start.
            start = min(points)
            logged[tag] = {k: v for k, v in logged.get(tag, {}).items() if k < start} | points
    if not _agree(logged, measured):
        return []
    curves = []
    for tag in (tag for start in _SHOWN for tag in logged if tag.startswith(start)):
        values = logged[tag].items()
        if finite := sorted((k, v) for k, v in values if k <= last_step and np.isfinite(v)):
            curves.append(_curve(tag, *np.array(finite).T))
    return curves


def _read(file: Path) -> Scalars:
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(file), {"scalars": 0, "images": 1}).Reload()
    tags = [t for t in events.Tags()["scalars"] if t.startswith(_SHOWN) and events.Scalars(t)]
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in tags
        if not tag.endswith("_relative")
    }


def _measurements(checkpoint: dict[str, Any]) -> list[tuple[str, int, float]]:
    """Return what the monitors kept of what they logged: (tag, step, value)."""
    found = []
    for state in checkpoint.get("callbacks", {}).values():
        if isinstance(state, dict) and "latest_step" in state:
            found += [(tag, state["latest_step"], v) for tag, v in state.get("latest", {}).items()]
            found += [("hamiltonian/value", step, v) for step, v in state.get("history", [])]
    return found


def _agree(logged: Scalars, measured: list[tuple[str, int, float]]) -> bool:
    """The measurements are a run's fingerprint. A killed run may not have logged its last ones."""
    with np.errstate(over="ignore"):
        pairs = [
            (logged[tag][step], np.float32(value))
            for tag, step, value in measured
            if step in logged.get(tag, {}) and not np.isnan(value)
        ]
    return bool(pairs) and all(found == kept for found, kept in pairs)


def _curve(name: str, steps: np.ndarray, values: np.ndarray) -> Curve:
    low, high = values.min(), values.max()
    logarithmic = bool(low > 0 and high > 30 * low)
    heights = np.log(values) if logarithmic else values
    x, y = (100 * (each - each.min()) / (np.ptp(each) or 1) for each in (steps, heights))
    kept = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int)
    points = " ".join(f"{x[k]:.2f},{100 - y[k]:.2f}" for k in kept)
    return Curve(name, points, (int(steps[0]), int(steps[-1])), low, high, values[-1], logarithmic)
