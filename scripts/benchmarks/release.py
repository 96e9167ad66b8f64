"""Times a step of `hamgan fit` here and at an earlier commit, and compares their peak memory.

    python scripts/benchmarks/release.py COMMIT [CASE ...]

The cases are those of fit.py. Two processes take turns, a few steps at a time, so that a
drift in the machine's speed falls on both. Needs Linux. Run nothing else meanwhile.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import lightning as L
import torch
from fit import CASES

from hamgan.cli import main

TURNS = 40
ROOT = Path(__file__).parents[2]


class TakingTurns(L.Callback):
    """Reports after each few steps, and waits for the word to go on."""

    def __init__(self, steps: int) -> None:
        self.steps, self.resumed = steps, 0.0

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if trainer.global_step % self.steps == 0:
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(time.perf_counter() - self.resumed, megabytes, flush=True)
            if not sys.stdin.readline():
                sys.exit()
            self.resumed = time.perf_counter()


def train(case: str, folder: str) -> None:
    torch.set_num_threads(1)
    config, arguments, steps = CASES[case]
    trainer = ["--trainer.max_steps", "1e7", "--trainer.default_root_dir", folder]
    turns = ["--trainer.callbacks+", "__main__.TakingTurns", "--trainer.callbacks.steps"]
    main(["fit", "--config", config, *arguments, *trainer, *turns, str(steps // TURNS)])


def start(case: str, source: str, folder: str) -> Any:
    """A process that has taken its first steps, and waits."""
    process: Any = subprocess.Popen(
        [sys.executable, __file__, "--train", case, folder],
        env=os.environ | {"PYTHONPATH": source},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )
    process.stdout.readline()
    return process


def measure(case: str, earlier: str) -> str:
    sources, seconds, memory = (earlier, str(ROOT)), [0.0, 0.0], [0.0, 0.0]
    if "--method.compile" in CASES[case][1]:  # fill the cache: compiling has a peak of its own
        for source in sources:
            start(case, source, earlier).communicate()
    processes = [start(case, source, earlier) for source in sources]
    for _ in range(TURNS):
        for k, process in enumerate(processes):
            print(file=process.stdin, flush=True)
            taken, memory[k] = map(float, process.stdout.readline().split())
            seconds[k] += taken
    for process in processes:
        process.communicate()
    ratios = f"{seconds[1] / seconds[0]:.2f} | {memory[0]:.0f} | {memory[1]:.0f}"
    return f"| {case} | {1e6 * seconds[1] / CASES[case][2]:,.0f} | {ratios} |"


if __name__ == "__main__":
    if sys.argv[1] == "--train":
        train(*sys.argv[2:])
        sys.exit()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print("| case | a step, µs | now ÷ then | peak memory then, MB | now, MB |")
        print("|" + " --- |" * 5)
        for name in sys.argv[2:] or CASES:
            print(measure(name, folder), flush=True)
