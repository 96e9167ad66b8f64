"""Memory over a long run, and time and memory with ten times the data. Needs Linux.

    python scripts/benchmarks/size.py

The data is a memory-mapped .npy file. The two sizes take turns, and report their best times and
their largest memory. Run nothing else meanwhile.
"""

import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch

import hamgan
from hamgan.cli import main

ROUNDS = 3


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


class Memory(L.Callback):
    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if trainer.global_step in (10_000, 50_000, 100_000):
            print(f"step {trainer.global_step:,}: {megabytes():.0f} MB", file=sys.__stdout__)


class Timing(L.Callback):
    def on_train_batch_end(self, trainer: L.Trainer, game: Any, *_: Any) -> None:
        if trainer.global_step == 20:
            self.began = time.perf_counter()
        if trainer.global_step == trainer.max_steps:
            self.step = (time.perf_counter() - self.began) / (trainer.max_steps - 20)
            field, began = hamgan.Field(game, trainer.datamodule), time.perf_counter()
            field.full_gradient(field.layout.read())
            self.full_pass, self.memory = time.perf_counter() - began, megabytes()


def write_samples(path: Path, rows: int) -> None:
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, 256)}
        np.lib.format.write_array_header_1_0(file, header)
        block = np.random.default_rng(0).standard_normal((10_000, 256), np.float32).tobytes()
        file.writelines([block] * (rows // 10_000))


def fit_on(path: Path) -> Timing:
    gan = hamgan.GAN(hamgan.MLPGenerator([16]), hamgan.MLPDiscriminator([16]))
    off = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")
    callbacks = [hamgan.Consensus(1e-3, weight=1), timing := Timing()]
    trainer = L.Trainer(max_steps=990, callbacks=callbacks, **dict.fromkeys(off, False))
    trainer.fit(gan, hamgan.GANDataModule(path))
    return timing


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as root:
        words = "fit --config bilinear --trainer.max_steps 1e5 --trainer.callbacks+ __main__.Memory"
        with contextlib.redirect_stdout(sys.stderr):
            main([*words.split(), "--method.compile", "true", "--trainer.default_root_dir", root])
        files = {rows: Path(root, f"{rows}.npy") for rows in (100_000, 1_000_000)}
        for rows, path in files.items():
            write_samples(path, rows)
        rounds = [[fit_on(path) for path in files.values()] for _ in range(ROUNDS)]
    for rows, runs in zip(files, zip(*rounds, strict=True), strict=True):
        print(
            f"{rows:,} samples: {1e3 * min(run.step for run in runs):.2f} ms a step, "
            f"{min(run.full_pass for run in runs):.1f} s a full pass, "
            f"{max(run.memory for run in runs):.0f} MB"
        )
