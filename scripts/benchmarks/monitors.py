"""Measures the monitors' share of a default run's time, and their part in its peak memory.

    python scripts/benchmarks/monitors.py PHOTOS [CASE ...]

PHOTOS is a folder or a zip file of images. Each case takes some steps, and then the measurements
that its whole run would make first. The share is projected from these parts, in processor time.
Learned features start from an empty cache. A second process takes the steps without monitors.
"""

import contextlib
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import lightning as L
import torch
from PIL import Image, ImageFilter

import hamgan
from hamgan.cli import main
from hamgan.monitors.base import Monitor
from hamgan.runs.checkpoints import Checkpoints
from hamgan.solver.solver import Solver
from hamgan.sources import open_source

#: name: (config, or None for a stock Trainer; image size; steps taken; steps of the whole run)
CASES = {
    "images_32": ("images", 32, 200, 11_000),
    "images_256": ("images", 256, 5, 11_000),
    "stock_32": (None, 32, 60, 20_000),
    "stock_256": (None, 256, 3, 20_000),
    "pairs": ("pairs", 64, 20, 10_000),
    "mnist": ("mnist", None, 200, 12_000),
    "digits": ("digits", None, 200, 6_000),
    "table": ("table", None, 200, 2_000),
}
OFF = ["--monitor.every", "0", "--quality.every", "0", "--checkpoint.best", "null"]
SECONDS: dict[str, float] = defaultdict(float)


class Parts(L.Callback):
    """Times the steps, stops the run, and times the measurements that would have followed."""

    steps = whole = 0

    def on_train_start(self, trainer: L.Trainer, game: Any) -> None:
        self.clock: list[float] = []

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        self.clock.append(time.process_time())
        if trainer.global_step < self.steps:
            return
        SECONDS["step"] = (self.clock[-1] - self.clock[0]) / (self.steps - 1)
        saves = self.whole / 1000
        for monitor in trainer.callbacks:
            if isinstance(monitor, Monitor) and monitor.interval:
                due = range(monitor.interval, self.whole + 1, monitor.interval)
                # The first few are enough, unless pictures come only with some of them.
                taken = [self.measure(monitor, k) for k in due[: 1 if SECONDS["step"] > 0.1 else 4]]
                SECONDS[type(monitor).__name__] = len(due) * statistics.mean(taken)
                saves += len(due) * isinstance(monitor, hamgan.QualityMonitor)  # if each is best
        if any(isinstance(each, Checkpoints) for each in trainer.callbacks):
            began = time.process_time()
            trainer.save_checkpoint("timed.ckpt", weights_only=False)
            SECONDS["checkpoints"] = saves * (time.process_time() - began)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps(SECONDS | {"MB": megabytes}), file=sys.__stdout__, flush=True)
        os._exit(0)

    def measure(self, monitor: Monitor, step: int) -> float:
        began, monitor.final = time.process_time(), step == self.whole
        monitor.measure(monitor.solver.output(), step)
        monitor.latest_step = step
        return time.process_time() - began


def time_calls(owner: type, method: str, name: str) -> None:
    original = getattr(owner, method)

    def timed(*arguments: Any) -> None:
        began = time.process_time()
        original(*arguments)
        SECONDS[name] += time.process_time() - began

    setattr(owner, method, timed)


def run(case: str, source: str, monitored: bool) -> None:
    config, size, Parts.steps, Parts.whole = CASES[case]
    time_calls(Monitor, "on_train_start", "start")
    time_calls(Solver, "check", "checks")
    if config is None:
        game = hamgan.GAN(hamgan.DCGANGenerator(), hamgan.DCGANDiscriminator())
        off = [] if monitored else [hamgan.ConvergenceMonitor(0), hamgan.QualityMonitor(0)]
        method = hamgan.AlternatingGDA(2e-4, optimizer=torch.optim.Adam)
        trainer = L.Trainer(max_steps=Parts.whole, callbacks=[method, Parts(), *off])
        batch = 64 if size == 32 else 16
        trainer.fit(game, hamgan.GANDataModule(source, batch_size=batch, image_size=size))
    words = ["--trainer.callbacks+", "__main__.Parts", *([] if monitored else OFF)]
    words += ["--data.source", source, "--data.image_size", str(size)] if size else []
    words += ["--data.source", "breast_cancer"] if config == "table" else []
    main(["fit", "--config", config, *words])


def write_pairs(photos: str, folder: Path) -> str:
    """Each photo's edges are its condition."""
    source = open_source(photos, image_size=64, channels=3)
    for side in "input", "target":
        (folder / side).mkdir(parents=True)
    for index in range(len(source)):
        photo = Image.fromarray(source.decode(index).transpose(1, 2, 0).astype("uint8"))
        photo.save(folder / "target" / f"{index}.png")
        photo.convert("L").filter(ImageFilter.FIND_EDGES).save(folder / "input" / f"{index}.png")
    return str(folder)


def measure(case: str, photos: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        source = write_pairs(photos, Path(folder, "pairs")) if case == "pairs" else photos

        def in_process(monitors: str) -> dict[str, float]:
            command = [sys.executable, Path(__file__).absolute(), source, case, monitors]
            # Both decode the images.
            cache = {"XDG_CACHE_HOME": str(Path(folder, monitors))}
            done = subprocess.run(command, capture_output=True, cwd=folder, env=os.environ | cache)
            if done.returncode:
                sys.exit(done.stderr.decode())
            return defaultdict(float, json.loads(done.stdout))

        on, off = in_process("--on"), in_process("--off")
    parts = [on[name] for name in ("start", "ConvergenceMonitor", "QualityMonitor")]
    others = on["checks"] + on["checkpoints"]
    total = CASES[case][3] * on["step"] + sum(parts) + others
    shares = " | ".join(f"{part / total:.1%}" for part in (*parts, sum(parts), others))
    memory = f"{on['MB']:,.0f} | {on['MB'] / off['MB']:.2f}"
    return f"| {case} | {1000 * on['step']:,.0f} | {shares} | {memory} |"


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[-1] in ("--on", "--off"):
        with contextlib.redirect_stdout(io.StringIO()):
            run(sys.argv[2], sys.argv[1], sys.argv[-1] == "--on")
        sys.exit("The run ended early.")
    print(
        "| case | a step, ms | start | H | quality | all monitors | checks and checkpoints ", end=""
    )
    print("| peak memory, MB | over that without |\n|" + " --- |" * 9)
    for name in sys.argv[2:] or CASES:
        print(measure(name, str(Path(sys.argv[1]).absolute())), flush=True)
