"""What docs/implicit.md says of Implicit alone.

python scripts/benchmarks/implicit.py starts scaling pinn gan     # or some of them
"""

import logging
import statistics
import sys
import time
import warnings
from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import LambdaCallback
from minmax_games import recipe
from torch import nn

import hamgan
from hamgan.runs.step_cost import TensorMemory


def fit(game: Any, data: Any, method: Any, steps: int, *callbacks: Any) -> L.Trainer:
    quiet = "logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"
    options = dict.fromkeys(quiet, False) | {"accelerator": "cpu", "max_epochs": -1}
    trainer = L.Trainer(max_steps=steps, callbacks=[method, *callbacks], **options)
    trainer.fit(game, data)
    return trainer


def starts() -> None:
    """The three GaussianGANs, as shipped, from 100 seeds."""
    for loss in "wasserstein", "saturating", "nonsaturating":
        rows = []
        for seed in range(100):
            data, method = hamgan.GaussianDataModule(seed=seed), hamgan.Implicit()
            found = fit(hamgan.GaussianGAN(loss), data, method, 60).callback_metrics
            ends = found["hamiltonian/relative"], found["distance/generator"]
            rows.append((method.outcome.kind == "solved", method.memory.steps, *map(float, ends)))
        solved, steps, relative, distance = np.array(rows).T
        print(
            f"| {loss} | {solved.sum():.0f} | {np.median(steps):.0f}, {steps.max():.0f} | "
            f"{relative.max():.0e} | {distance.max():.2f} |",
            flush=True,
        )


class Chain(hamgan.Game):
    """Convex-concave and not quadratic, with each entry coupled to its neighbour."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.u, self.v = (nn.Parameter(torch.randn(size // 2, dtype=torch.float64)) for _ in "uv")

    def players(self) -> Any:
        return [self.u], [self.v]

    def losses(self, batch: None) -> Any:
        coupling = self.v @ (2 * self.u - self.u.roll(1) - 1)
        g = nn.functional.softplus(self.u).sum() + coupling - self.v @ self.v / 20
        return g, -g


def scaling() -> None:
    fit(Chain(100), None, hamgan.Implicit(), 60)  # The first run loads libraries.
    for size in 10**4, 10**5, 10**6:
        torch.manual_seed(0)
        times, products, method = [], [], hamgan.Implicit(checks="off")
        watch = LambdaCallback(
            on_train_batch_start=lambda *_, times=times: times.append(-time.process_time()),
            on_train_batch_end=lambda *_, times=times, products=products, method=method: (
                times.append(times.pop() + time.process_time()),
                products.append(method.memory.products),
            ),
        )
        fit(Chain(size), None, method, 60, watch, hamgan.ConvergenceMonitor(0))
        torch.manual_seed(0)
        with TensorMemory() as memory:
            fit(Chain(size), None, hamgan.Implicit(checks="off"), 60, hamgan.ConvergenceMonitor(0))
        print(
            f"| {size:,} | {method.outcome.kind} in {len(times)} | {statistics.mean(products):.0f} "
            f"| {1000 * statistics.mean(times):,.0f} | {memory.peak / 1e6:,.1f} |",
            flush=True,
        )


def for_seconds(seconds: float) -> L.Callback:
    began = time.process_time()

    def stop(trainer: L.Trainer, *_: Any) -> None:
        trainer.should_stop |= time.process_time() - began > seconds

    return LambdaCallback(on_train_batch_end=stop)


def pinn() -> None:
    """The largest error after 60 steps, and that of ExtraAdam in the same time."""

    def error(seed: int, method: Any, steps: int, *callbacks: Any) -> float:
        torch.manual_seed(seed)
        trainer = fit(recipe("pinn").CompetitivePINN().double(), None, method, steps, *callbacks)
        return float(trainer.callback_metrics["distance/largest_error"])

    began = time.process_time()
    errors = [error(seed, hamgan.Implicit(), 60) for seed in range(10)]
    seconds = (time.process_time() - began) / 10
    print(f"Implicit, {seconds:.1f} s:", *(f"{each:.0e}" for each in errors), flush=True)

    def rival(seed: int, lr: float) -> float:
        adam = partial(torch.optim.Adam, betas=(0.5, 0.999))
        return error(seed, hamgan.Extragradient(lr, optimizer=adam), -1, for_seconds(seconds))

    lr = min((1e-4, 3e-4, 1e-3, 3e-3, 1e-2), key=partial(rival, 1000))
    print(f"ExtraAdam, lr {lr}:", *(f"{rival(seed, lr):.0e}" for seed in range(3)))


def gan() -> None:
    """Small tanh networks on 512 points of the ring, for 15 seconds each."""

    angles = torch.arange(8) * torch.pi / 4
    modes = torch.stack([angles.cos(), angles.sin()], dim=1)

    def quality(seed: int, method: Any) -> dict[str, float]:
        torch.manual_seed(seed)
        hidden = {"hidden": [24, 24], "activation": "tanh", "init": "xavier"}
        game = hamgan.GAN(hamgan.MLPGenerator(**hidden), hamgan.MLPDiscriminator(**hidden))
        points = modes.repeat(64, 1) + 0.02 * torch.randn(512, 2)
        latents = "fixed" if method.full_pass else "fresh"
        data = hamgan.GANDataModule(points, 4, 128, latents, seed=seed)
        monitors = hamgan.QualityMonitor(0), hamgan.ConvergenceMonitor(0)
        trainer = fit(game, data, method, -1, *monitors, for_seconds(15))
        found = hamgan.metrics.ModeCoverage(modes, 0.02)(hamgan.sample(game, count=4000))
        return {"steps": trainer.global_step} | {k: round(float(v), 2) for k, v in found.items()}

    rmsprop = partial(torch.optim.RMSprop, alpha=0.9, eps=1e-5)
    rival = partial(hamgan.Consensus, weight=0.3, optimizer=rmsprop)
    lr = max((3e-4, 2e-3, 1e-2, 3e-2), key=lambda lr: quality(1000, rival(lr))["good"])
    for seed in range(3):
        print("Implicit:", quality(seed, hamgan.Implicit()), flush=True)
        print(f"Consensus, lr {lr}:", quality(seed, rival(lr)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for part in sys.argv[1:]:
        {"starts": starts, "scaling": scaling, "pinn": pinn, "gan": gan}[part]()
