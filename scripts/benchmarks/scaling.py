"""How `compare`'s time and memory grow with ten times the seeds, the steps, or n = d.

    python scripts/benchmarks/scaling.py [--against COMMIT]

L-SVRHG on the bilinear game, each case as a whole process with a warm compile cache. Ten times
n = d is 100 times the data, and ten times the work of a step. Run nothing else meanwhile.

With a commit, it times the smallest case beside that commit's instead, from the moment at which
torch and Lightning have been imported to the end of the process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from paper import run_command, source_at

from hamgan.compare.results import read_results

#: name: (seeds, steps, n = d)
CASES = {
    "base": (10, 16_000, 100),
    "10 × seeds": (100, 16_000, 100),
    "10 × steps": (10, 160_000, 100),
    "10 × n = d": (10, 16_000, 1000),
}


#: The command, with a note of the time after those imports, which it makes just as `hamgan` does.
AFTER_IMPORTS = """
import gc, sys, time
gc.disable()
import torch, lightning
print(time.time(), flush=True)
gc.freeze()
gc.enable()
from hamgan.cli import main
sys.exit(main())
"""


def arguments(folder: Path, seeds: int, steps: int, size: int) -> list[str]:
    """Those of the command for this case. The last is its new folder."""
    config = {
        "base": "bilinear",
        "data": {"init_args": {"n": size, "dim": size}},
        "methods": {"L-SVRHG": {"class_path": "LSVRHG", "init_args": {"lr": 10}}},
        "seeds": seeds,
        "steps": steps,
    }
    out = Path(tempfile.mkdtemp(dir=folder))
    (out / "case.yaml").write_text(json.dumps(config))
    return ["compare", "--config", str(out / "case.yaml"), "--compile", "true", "--out", str(out)]


def run(folder: Path, *case: int) -> tuple[float, float, int]:
    seconds, peak = run_command(words := arguments(folder, *case))
    (result,) = read_results(Path(words[-1], "results.csv"))
    return sum(outcome.rows[-1]["seconds"] for outcome in result.outcomes.values()), seconds, peak


def after_imports(source: Path, folder: Path) -> float:
    command = [sys.executable, "-c", AFTER_IMPORTS, *arguments(folder, *CASES["base"])]
    done = subprocess.run(command, cwd=source, capture_output=True, check=True)
    return time.time() - float(done.stdout.split()[0])


def compare_with(commit: str, scratch: Path) -> None:
    sources = Path(__file__).parents[2], source_at(commit, scratch)
    rounds = [[after_imports(source, scratch) for source in sources] for _ in range(6)]
    now, before = map(min, zip(*rounds, strict=True))  # The first round fills the caches.
    print(f"After the imports: {now:.2f} s, and {before:.2f} s at {commit}: {now / before:.2f}")


def scale(scratch: Path) -> None:
    for size in 100, 1000:  # fill the compile cache
        run(scratch, 10, 2000, size)
    measured = {name: run(scratch, *case) for name, case in CASES.items()}
    print("| case | stepping, s | whole process, s | peak memory, GB |\n" + "| --- " * 4 + "|")
    for name, figures in measured.items():
        scaled = zip(figures, measured["base"], (1, 1, 1e9), strict=True)
        cells = [f"{value / unit:.2f} (× {value / base:.1f})" for value, base, unit in scaled]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    commit = parser.parse_args().against
    with tempfile.TemporaryDirectory() as folder:
        compare_with(commit, Path(folder)) if commit else scale(Path(folder))
