"""How `compare`'s time and memory grow with ten times the seeds, the steps, or n = d.

    python scripts/benchmarks/scaling.py

L-SVRHG on the bilinear game, each case as a whole process with a warm compile cache. Ten times
n = d is 100 times the data, and ten times the work of a step. Run nothing else meanwhile.
"""

import json
import tempfile
from pathlib import Path

from paper import run_command

from hamgan.compare.results import read_results

#: name: (seeds, steps, n = d)
CASES = {
    "base": (10, 16_000, 100),
    "10 × seeds": (100, 16_000, 100),
    "10 × steps": (10, 160_000, 100),
    "10 × n = d": (10, 16_000, 1000),
}


def run(folder: Path, seeds: int, steps: int, size: int) -> tuple[float, float, int]:
    config = {
        "base": "bilinear",
        "data": {"init_args": {"n": size, "dim": size}},
        "methods": {"L-SVRHG": {"class_path": "LSVRHG", "init_args": {"lr": 10}}},
        "seeds": seeds,
        "steps": steps,
    }
    out = Path(tempfile.mkdtemp(dir=folder))
    (out / "case.yaml").write_text(json.dumps(config))
    words = ["compare", "--config", str(out / "case.yaml"), "--out", str(out), "--compile", "true"]
    seconds, peak = run_command(words)
    (result,) = read_results(out / "results.csv")
    return sum(outcome.rows[-1]["seconds"] for outcome in result.outcomes.values()), seconds, peak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for size in 100, 1000:  # fill the compile cache
            run(Path(scratch), 10, 2000, size)
        measured = {name: run(Path(scratch), *case) for name, case in CASES.items()}
    print("| case | stepping, s | whole process, s | peak memory, GB |\n" + "| --- " * 4 + "|")
    for name, figures in measured.items():
        scaled = zip(figures, measured["base"], (1, 1, 1e9), strict=True)
        cells = [f"{value / unit:.2f} (× {value / base:.1f})" for value, base, unit in scaled]
        print(f"| {name} | {' | '.join(cells)} |")
