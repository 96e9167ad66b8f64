"""Times the checks that `fit` makes before its first step, beside an eager step of the same run.

    python scripts/benchmarks/checks.py [CONFIG ...]

Run nothing else meanwhile.
"""

import contextlib
import sys
import tempfile
import time
from typing import Any

import lightning as L
import torch

from hamgan.cli import main

CONFIGS = ("bilinear", "wgan", "ring", "digits", "mnist")
WARM_UP, STEPS = 5, 20


class Timing(L.Callback):
    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step == WARM_UP:
            self.began = time.perf_counter()
        if trainer.global_step == WARM_UP + STEPS:
            checking = time.perf_counter()
            trainer.callbacks[0].solver.check()
            seconds, step = time.perf_counter() - checking, (checking - self.began) / STEPS
            print(f" {seconds:.2f} | {seconds / step:.0f} |", file=sys.__stdout__)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| config | the checks, s | in steps |\n| --- | --- | --- |")
    for config in sys.argv[1:] or CONFIGS:
        print(f"| {config} |", end="", flush=True)
        words = f"fit --config {config} --method.compile false --trainer.callbacks+ __main__.Timing"
        steps = ["--trainer.max_steps", str(WARM_UP + STEPS + 1)]
        with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(sys.stderr):
            main([*words.split(), *steps, "--trainer.default_root_dir", root])
