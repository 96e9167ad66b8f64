"""Times a step of `hamgan fit`, as shipped, beside a plain PyTorch loop of the same method.

    python scripts/benchmarks/fit.py [CASE ...]

The two take turns within one run, so that a drift in the machine's speed falls on both. The time
of `fit` includes its monitors, progress bar and checkpoints. Run nothing else meanwhile.
"""

import contextlib
import copy
import io
import sys
import tempfile
import time
from typing import Any

import lightning as L
import plain_loops
import torch

from hamgan.cli import main as hamgan
from hamgan.monitors.base import Monitor

COMPILED = ["--method.compile", "true"]
UNCONDITIONAL = ["--data.conditional", "false", "--quality.every", "0", "--checkpoint.best", "null"]
UNCONDITIONAL += ["--method", "Consensus"]
#: name: (config, arguments, steps)
CASES = {
    "digits": ("digits", [], 1000),
    **{
        game: (game, ["--method", "LSVRHG", "--method.lr", str(lrs[1]), *COMPILED], 2000)
        for game, lrs in plain_loops.GAMES.items()
    },
    "bilinear_eager": ("bilinear", [], 2000),
    "ring": ("ring", COMPILED, 4000),
    "mnist": ("mnist", UNCONDITIONAL, 200),
    "mnist_compiled": ("mnist", UNCONDITIONAL + COMPILED, 200),
}
WARM_UP, TURNS = 20, 20


class TakingTurns(L.Callback):
    """Pauses the run now and then, to take as many steps of each plain loop."""

    config = ""
    seconds: dict[str, float] = {}  # noqa: RUF012

    def on_train_start(self, trainer: L.Trainer, game: Any) -> None:
        data, name = trainer.datamodule, self.config
        if name in plain_loops.GAMES:
            self.loops = {"plain": plain_loops.hamiltonian_loop(name, "LSVRHG")}
        else:
            samples = data.samples.take(torch.arange(data.size))[0].float()
            sizes = samples, data.latent_dim, 2 * data.batch_size
            G, D = game.generator.layers, game.discriminator.layers
            self.loops = {
                "plain": plain_loops.consensus_loop(
                    *copy.deepcopy((G, D)), *sizes, 1e-4, game.ema_decay
                ),
                "adam": plain_loops.alternating_adam_loop(*copy.deepcopy((G, D)), *sizes),
            }
        self.turn = (trainer.max_steps - WARM_UP) // TURNS
        self.seconds.update(dict.fromkeys(["fit", *self.loops], 0.0))

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        done = trainer.global_step - WARM_UP
        if done < 0 or done % self.turn:
            return
        if done:
            self.seconds["fit"] += time.perf_counter() - self.resumed
        monitors = sum(c.seconds for c in trainer.callbacks if isinstance(c, Monitor))
        self.monitors_before = self.monitors_before if done else monitors
        self.seconds["monitors"] = monitors - self.monitors_before
        for name, step in self.loops.items():
            began = time.perf_counter()
            for _ in range(self.turn if done else 5):
                step()
            self.seconds[name] += (time.perf_counter() - began) if done else 0
        self.resumed = time.perf_counter()


def measure(case: str) -> str:
    config, arguments, steps = CASES[case]
    TakingTurns.config, TakingTurns.seconds = config, {}
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(io.StringIO()):
        trainer = ["--trainer.max_steps", str(WARM_UP + steps), "--trainer.default_root_dir", root]
        turns = ["--trainer.callbacks+", "__main__.TakingTurns"]
        if hamgan(["fit", "--config", config, *arguments, *trainer, *turns]):
            sys.exit(f"{case} failed")
    each = {name: 1e6 * seconds / steps for name, seconds in TakingTurns.seconds.items()}
    adam = f"{each['fit'] / each['adam']:.2f}" if "adam" in each else ""
    return (
        f"| {case} | {'compiled' if COMPILED[0] in arguments else 'eager'} | {each['fit']:,.0f} "
        f"| {each['plain']:,.0f} | {each['fit'] / each['plain']:.2f} | {adam} "
        f"| {each['monitors'] / each['fit']:.1%} |"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| case | fit | fit, µs | plain, µs | fit ÷ plain | fit ÷ alternating Adam | monitors |")
    print("|" + " --- |" * 7)
    for name in sys.argv[1:] or CASES:
        print(measure(name), flush=True)
