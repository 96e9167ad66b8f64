"""Gradients that L-SVRHG needs to reach H/H0 = 1e-8: `lr: auto` against a grid's best step size.

    python scripts/checks/auto_step.py

The grid is chosen on the very seeds that are reported, which favours it. It runs on the unscaled
losses: scaled by s, step sizes divided by s² give the same iterates.
"""

import contextlib
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from read_results import median_gradients

import hamgan
from hamgan.cli import main
from hamgan.compare.results import read_results


class Scaled(hamgan.Game):
    """Multiplies the losses of a zero-sum game. A buffer, so that all scales share one graph."""

    def scale_by(self, scale: float) -> None:
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float64))

    def losses(self, batch: Any) -> Sequence[torch.Tensor]:
        g = self.scale * super().losses(batch)[0]
        return g, -g


def scaled(kind: type) -> type:
    def __init__(self: Any, scale: float = 1.0) -> None:
        kind.__init__(self)
        self.scale_by(scale)

    return type(kind.__name__, (Scaled, kind), {"__init__": __init__, "__module__": __name__})


Bilinear, SufficientlyBilinear, GaussianGAN = map(
    scaled, (hamgan.Bilinear, hamgan.SufficientlyBilinear, hamgan.GaussianGAN)
)
DENSE = {"class_path": "BilinearDataModule", "init_args": {"matrices": "positive_definite"}}
#: name: (game, data, grid, steps)
CASES = {
    "bilinear": ("Bilinear", "BilinearDataModule", [20, 30, 45, 60, 80], 8000),
    "positive definite": ("Bilinear", DENSE, [0.015, 0.03, 0.06, 0.12], 2000),
    "sufficiently bilinear": (
        "SufficientlyBilinear",
        "BilinearDataModule",
        [0.4, 0.6, 0.9, 1.3, 1.8],
        8000,
    ),
    "WGAN": ("GaussianGAN", "GaussianDataModule", [0.02, 0.04, 0.08, 0.16], 1200),
}
SCALES = 1, 100, 0.01


def measure(game: str, data: Any, grid: list[float], steps: int) -> dict[str, float]:
    def entry(lr: Any, scale: float = 1) -> dict[str, Any]:
        model = {"class_path": f"__main__.{game}", "init_args": {"scale": scale}}
        return {"method": {"class_path": "LSVRHG", "init_args": {"lr": lr}}, "model": model}

    methods = {f"{lr}": entry(lr) for lr in grid} | {f"× {s}": entry("auto", s) for s in SCALES}
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(sys.stderr):
        config = Path(out, "auto.yaml")
        config.write_text(json.dumps({"data": data, "steps": steps, "methods": methods}))
        if main(["compare", "--config", str(config), "--out", out, "--workers", "1"]):
            sys.exit(1)
        return {r.label: median_gradients(r, 1e-8) for r in read_results(Path(out, "results.csv"))}


if __name__ == "__main__":
    print("| game | best step | its gradients | auto ÷ best | losses × 100 | losses × 0.01 |")
    print("| --- " * 6 + "|")
    for name, case in CASES.items():
        costs = measure(*case)
        best = min(map(str, case[2]), key=costs.__getitem__)
        ratios = " | ".join(f"{costs[f'× {scale}'] / costs[best]:.2f}" for scale in SCALES)
        print(f"| {name} | {best} | {costs[best]:,.0f} | {ratios} |", flush=True)
