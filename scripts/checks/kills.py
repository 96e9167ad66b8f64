"""Kills a run outright at 20 random moments, resumes it each time, and compares it with an
unbroken one: the weights bit for bit, and the TensorBoard curve.

    python scripts/checks/kills.py

Every other kill is aimed at a checkpoint that is being written.
"""

import logging
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

KILLS = 20
FIT = [sys.executable, "-m", "hamgan", "fit"]
START = "--config bilinear --trainer.max_steps 8000 --checkpoint.every 25 --monitor.every 10"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def kill_once(words: list[str], last: Path, during_save: bool) -> bool:
    """Whether the kill left a half-written checkpoint behind."""
    partial = last.with_name(".last.ckpt.partial")
    before = last.stat().st_mtime_ns if last.exists() else None
    with subprocess.Popen([*FIT, *words], **QUIET) as process:
        while process.poll() is None and (not last.exists() or last.stat().st_mtime_ns == before):
            time.sleep(0.01)
        time.sleep(random.uniform(0, 0.3))
        while during_save and process.poll() is None and not partial.exists():
            pass
        assert process.poll() is None, "the run ended before it could be killed"
        process.kill()
    return partial.exists()


def outcome(folder: Path) -> tuple[list[list[float]], list[tuple[int, float]]]:
    weights = torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]
    curve = EventAccumulator(str(folder), {"scalars": 0}).Reload().Scalars("hamiltonian/value")
    return [tensor.tolist() for tensor in weights.values()], [(e.step, e.value) for e in curve]


if __name__ == "__main__":
    random.seed(0)
    logging.getLogger("tensorboard").setLevel(logging.ERROR)  # it warns at each resume
    with tempfile.TemporaryDirectory() as root:
        start = [*START.split(), "--trainer.default_root_dir", root]
        subprocess.run([*FIT, *start], check=True, **QUIET)
        whole, broken = (Path(root, "bilinear", f"version_{k}") for k in (0, 1))
        last = broken / "checkpoints" / "last.ckpt"
        resume = ["--ckpt_path", str(last)]
        in_saves = sum(kill_once(resume if k else start, last, k % 2 == 1) for k in range(KILLS))
        subprocess.run([*FIT, *resume], check=True, **QUIET)
        same = [a == b for a, b in zip(outcome(whole), outcome(broken), strict=True)]
    print(
        f"{KILLS} kills, {in_saves} during a save. Same weights: {same[0]}. Same curve: {same[1]}."
    )
    sys.exit(not all(same))
