"""The peak memory of `hamgan sample` for 10,000 and for 100,000 images, which must hardly differ.

python scripts/checks/sample_memory.py [images/ | samples.npy | samples.npz]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

COUNTS = 10_000, 100_000
MOST = 1.2
SHAPE = 32, 32, 3


def run(folder: Path, line: str) -> tuple[float, float]:
    """The peak resident megabytes and the processor seconds of one hamgan command, on Linux."""
    words = [sys.executable, "-m", "hamgan", *line.split()]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)
        _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    return used.ru_maxrss / 1024, used.ru_utime + used.ru_stime


def main(out: str = "images/") -> int:
    with tempfile.TemporaryDirectory() as name:
        folder, peaks = Path(name), []
        np.save(
            folder / "data.npy",
            np.random.default_rng(0).integers(256, size=(64, *SHAPE), dtype="u1"),
        )
        run(folder, "fit --config images --data.source data.npy --trainer.max_steps 1")
        checkpoint = "runs/images/version_0/checkpoints/last.ckpt"
        for count in COUNTS:
            target = folder / f"{count}_{out}"
            peak, seconds = run(
                folder, f"sample --ckpt_path {checkpoint} --count {count} --out {count}_{out}"
            )
            if target.is_dir() and len(os.listdir(target)) != count:
                sys.exit(f"{target} does not hold {count:,} files.")
            print(f"{count:,} images: {peak:.0f} MB, {seconds:.0f} s of processor time", flush=True)
            peaks.append(peak)
    print(f"Ratio {peaks[1] / peaks[0]:.2f}; at most {MOST} is allowed.")
    return int(peaks[1] > MOST * peaks[0])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
