"""Times hamgan on a table beside CTGAN, and on ten times the rows. It takes under five minutes.

    pip install --target peers --no-deps ctgan rdt faker
    PYTHONPATH=peers python scripts/benchmarks/table_time.py adult.csv

Each runs in a process of its own, on one thread and three quarters of the rows, from reading the
file to writing 10,000 rows. CTGAN runs a few epochs, and is projected to its default of 300.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

COUNT, TIMED_EPOCHS, DEFAULT_EPOCHS = 10_000, 4, 300


def measured(words: list[str], folder: str) -> tuple[float, float, str]:
    """Seconds on the clock, peak memory in MB, and the output."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    one_thread["PYTHONPATH"] = os.pathsep.join(os.path.abspath(path) for path in paths if path)
    with tempfile.TemporaryFile("w+") as log:
        began = time.monotonic()
        process = subprocess.Popen(
            [sys.executable, *words], cwd=folder, env=one_thread, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - began
        log.seek(0)
        if status:
            sys.exit(log.read()[-2000:])
        return seconds, usage.ru_maxrss / 1024, log.read()


def time_hamgan(table: pd.DataFrame) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "train.csv", index=False)
        last = "runs/table/version_0/checkpoints/last.ckpt"
        commands = (
            "-m hamgan fit --config table --data.source train.csv",
            f"-m hamgan sample --ckpt_path {last} --count {COUNT} --out made.csv",
        )
        seconds, memory, _ = zip(*(measured(c.split(), folder) for c in commands), strict=True)
    print(f"hamgan, {len(table):,} rows: {sum(seconds):.0f} s, {max(memory):.0f} MB", flush=True)
    return sum(seconds), max(memory)


def time_ctgan(table: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "train.csv", index=False)
        seconds, memory, said = measured([os.path.abspath(__file__), "--as_ctgan"], folder)
    epoch = float(said.split()[-1])
    projected = seconds + epoch * (DEFAULT_EPOCHS - TIMED_EPOCHS)
    print(
        f"CTGAN, {len(table):,} rows: {seconds:.0f} s with {TIMED_EPOCHS} epochs of {epoch:.2f} s, "
        f"projected to {projected:.0f} s for {DEFAULT_EPOCHS}; {memory:.0f} MB"
    )
    return projected


def run_ctgan() -> None:
    """Prints the seconds of its fastest epoch, which errs in CTGAN's favour."""
    from ctgan import CTGAN

    ends = []

    class Timed(CTGAN):
        def __setattr__(self, name: str, value: object) -> None:
            if name == "loss_values" and value is not None:  # set first, and after each epoch
                ends.append(time.monotonic())
            super().__setattr__(name, value)

    table = pd.read_csv("train.csv")
    model = Timed(epochs=TIMED_EPOCHS)
    model.fit(table, list(table.select_dtypes(exclude="number")))
    model.sample(COUNT).to_csv("made.csv", index=False)
    assert len(ends) == TIMED_EPOCHS + 1, "This version of ctgan marks its epochs in another way."
    print(np.diff(ends).min())


def ten_times(table: pd.DataFrame) -> pd.DataFrame:
    """The most varied column is shuffled anew in each copy, so that the rows differ."""
    varied = table.nunique().idxmax()
    copies = [table.assign(**{varied: np.roll(table[varied], k)}) for k in range(10)]
    return pd.concat(copies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a CSV file without gaps")
    path = parser.parse_args().table
    if find_spec("ctgan") is None:
        parser.error("ctgan is not installed. The top of this script says how to get it.")
    table = pd.read_csv(path, skipinitialspace=True).sample(frac=0.75, random_state=0)
    seconds, memory = time_hamgan(table)
    print(f"hamgan takes {seconds / time_ctgan(table):.3f} of CTGAN's time.", flush=True)
    more_seconds, more_memory = time_hamgan(ten_times(table))
    print(f"Ten times the rows: {more_seconds / seconds:.2f} times the time, ", end="")
    print(f"{more_memory / memory:.2f} times the memory.")


if __name__ == "__main__":
    run_ctgan() if sys.argv[1:] == ["--as_ctgan"] else main()
