"""The speed-up of two processes over one, at the same total batch, with one thread each.

    python scripts/benchmarks/processes.py

Run nothing else meanwhile.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import lightning as L

#: config: (total batch size, steps)
CASES = {"digits": (64, 300), "mnist": (64, 50)}
WARM_UP = 10


class Timing(L.Callback):
    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if trainer.global_step == WARM_UP:
            self.began = time.perf_counter()
        if trainer.global_step == trainer.max_steps - 1 and trainer.is_global_zero:
            print((time.perf_counter() - self.began) / (trainer.global_step - WARM_UP), flush=True)


def seconds_a_step(config: str, batch: int, steps: int, processes: int) -> float:
    words = (
        f"-m hamgan fit --config {config} --data.batch_size {batch // processes} "
        f"--trainer.max_steps {steps} --trainer.devices {processes} --trainer.accelerator cpu "
        "--method Consensus --quality.features null --trainer.callbacks+ processes.Timing"
    )
    path = os.pathsep.join([str(Path(__file__).absolute().parent), *sys.path])
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path}
        printed = subprocess.check_output(
            [sys.executable, *words.split()], cwd=folder, env=environment
        )
    return float(printed.split()[0])


if __name__ == "__main__":
    print("| config | one process, ms | two, ms | speed-up |\n" + "| --- " * 4 + "|")
    for name, case in CASES.items():
        one, two = (seconds_a_step(name, *case, processes) for processes in (1, 2))
        print(f"| {name} | {1e3 * one:.1f} | {1e3 * two:.1f} | {one / two:.2f} |", flush=True)
