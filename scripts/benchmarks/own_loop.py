"""Times a step of `hamgan fit` beside a careful plain PyTorch loop that takes the same steps.

    python scripts/benchmarks/own_loop.py [CASE ...] [--device cuda] [--turns 25]

The two take turns within one run, so that a drift in the machine's speed falls on both, and the
ratio is the median over the turns. Monitors are off here; monitors.py has their share. The memory
is the peak of all tensors that eight steps make or hold. Run nothing else meanwhile.
On a GPU it only times the GANs, and the plain loop keeps all its data there.
"""

import argparse
import contextlib
import copy
import io
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import plain_loops
import torch
from torch import Tensor

from hamgan.cli import main as hamgan
from hamgan.runs.step_cost import TensorMemory

LR, R1, EVERY, EMA = 1e-3, 0.3, 4, 0.995
# With Adam, `images` trains DCGANs in turns, as the loops that people write do.
GAN = f"--config images --method.optimizer torch.optim.Adam --method.lr {LR}"
GAN += " --method.scheduler null --checkpoint.best null"
WIDE = "--model.generator.width 32 --model.discriminator.width 32 --data.batch_size 32"
MLP = "--data.batch_size 64" + "".join(
    f" --model.{name} MLP{name.title()} --model.{name}.hidden [128,128]"
    for name in ("generator", "discriminator")
)
#: name: (the arguments of `fit`, the steps in a turn)
CASES = {
    "dcgan": (f"{GAN} --data.source images.npy", 8),
    "dcgan_compiled": (f"{GAN} --data.source images.npy --method.compile true", 8),
    "wide_dcgan": (f"{GAN} {WIDE} --data.source images.npy", 4),
    "wide_dcgan_compiled": (f"{GAN} {WIDE} --data.source images.npy --method.compile true", 4),
    "mlp": (f"{GAN} {MLP} --data.source points.npy", 40),
    "mlp_compiled": (f"{GAN} {MLP} --data.source points.npy --method.compile true", 40),
    "bilinear": ("--config bilinear --method.compile false", 100),
}


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    # Windows counts processor time in steps of 16 ms.
    is_by_processor = device.type == "cpu" and sys.platform != "win32"
    return time.process_time() if is_by_processor else time.perf_counter()


def plain_loop(game: Any, data: Any, same_batches: bool = False) -> tuple[plain_loops.Step, Any]:
    """A function that takes a step, and the networks that it trains."""
    if not hasattr(game, "generator"):
        return plain_loops.hamiltonian_loop("bilinear", "LSVRHG"), None
    networks = copy.deepcopy(
        torch.nn.ModuleList([game.generator.layers, game.discriminator.layers])
    )
    size, device = data.batch_size, game.device
    samples = data.samples.take(torch.arange(data.size))[0].to(device)

    def own_batches(step: int) -> Iterable[tuple[Tensor, Any]]:
        real = samples[torch.randint(len(samples), (size,), device=device)]
        return zip((real, None), torch.randn(2, size, data.latent_dim, device=device), strict=True)

    def hamgans_batches(step: int) -> Iterable[tuple[Tensor, Tensor]]:
        return zip(*(part.float().chunk(2) for part in data.draw(step).joined.data), strict=True)

    batches = hamgans_batches if same_batches else own_batches
    return plain_loops.lazy_r1_loop(*networks, batches, LR, R1, EVERY, EMA), networks


class TakingTurns(L.Callback):
    """Pauses the run now and then, to take as many steps of the plain loop."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.seconds: list[tuple[float, float]] = []
        CALLBACKS.append(self)

    def on_train_start(self, trainer: L.Trainer, game: Any) -> None:
        self.loop, _ = plain_loop(game, trainer.datamodule)
        self.resumed = clock(game.device)

    def on_train_batch_end(self, trainer: L.Trainer, game: Any, *_: Any) -> None:
        if trainer.global_step % self.steps == 0:
            paused = clock(game.device)
            for _ in range(self.steps):
                self.loop()
            self.seconds.append((paused - self.resumed, clock(game.device) - paused))
            self.resumed = clock(game.device)

    def on_train_end(self, trainer: L.Trainer, game: Any) -> None:
        method = trainer.callbacks[0]
        self.fell_back = method.compile and method.solver.directions.eager


class SameSteps(L.Callback):
    """Takes the run's first steps again in the plain loop, and the peak memory of both."""

    def __init__(self) -> None:
        self.memories, self.tracking = (TensorMemory(), TensorMemory()), contextlib.ExitStack()
        CALLBACKS.append(self)

    def setup(self, trainer: L.Trainer, game: Any, stage: str) -> None:
        loop, self.networks = plain_loop(game, trainer.datamodule, same_batches=True)
        self.held = sum(p.nbytes for p in game.parameters())
        with self.memories[1]:
            for _ in range(trainer.max_steps):
                loop()
        self.tracking.enter_context(self.memories[0])

    def on_train_start(self, trainer: L.Trainer, game: Any) -> None:
        self.memories[0].peak = 0  # What the checks have left behind still counts.

    def on_train_end(self, trainer: L.Trainer, game: Any) -> None:
        self.tracking.close()
        own = [*game.generator.parameters(), *game.discriminator.parameters()]
        pairs = zip(own, self.networks.parameters(), strict=True)
        self.difference = max((a - b).abs().max().item() for a, b in pairs)


CALLBACKS: list[Any] = []


def fit(arguments: str, steps: int, callback: str) -> Any:
    quiet = f"--monitor.every 0 --quality.every 0 --trainer.max_steps {steps}"
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(said := io.StringIO()),
    ):
        code = hamgan(f"fit {arguments} {quiet} --trainer.callbacks+ __main__.{callback}".split())
    if code:
        sys.exit(said.getvalue())
    return CALLBACKS.pop()


def measure(case: str, device: torch.device, turns: int) -> str:
    arguments, steps = CASES[case]
    arguments += f" --trainer.accelerator {device.type}"
    arguments += f" --trainer.devices [{device.index}]" * bool(device.index)
    timed = fit(arguments, steps * (turns + 1), f"TakingTurns --trainer.callbacks.steps {steps}")
    own, plain = np.array(timed.seconds[1:]).T * 1000 / steps
    if timed.fell_back:
        case += " (ran eagerly)"
    row = f"| {case} | {statistics.median(own):.2f} | {statistics.median(plain):.2f} "
    row += f"| {statistics.median(own / plain):.2f} |"
    if case == "bilinear" or "compiled" in case or device.type != "cpu":
        return f"{row} | |"
    same = fit(arguments, 2 * EVERY, "SameSteps")
    own, plain = (memory.peak + same.held for memory in same.memories)
    return f"{row} {own / plain:.2f} | {same.difference:.0e} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--turns", type=int, default=25)
    given = parser.parse_args()
    usual = [case for case in CASES if case != "bilinear" or given.device.type == "cpu"]
    torch.set_num_threads(1)
    print("| case | fit, ms | plain, ms | time ÷ plain | memory ÷ plain | weights differ by |")
    print("|" + " --- |" * 6)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        random = np.random.default_rng(0)
        np.save(Path("images.npy"), random.integers(256, size=(1000, 3, 32, 32), dtype=np.uint8))
        np.save(Path("points.npy"), random.standard_normal((10_000, 2), np.float32))
        for name in given.cases or usual:
            print(measure(name, given.device, given.turns), flush=True)
