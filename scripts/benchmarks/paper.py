"""Times `hamgan compare --config paper/all` as a whole process, with an empty compile cache and
with a warm one, beside the projected time of plain PyTorch loops.

    python scripts/benchmarks/paper.py [OUT] [--against COMMIT [--cache FOLDER]]

The projection multiplies each run's steps by a plain loop's time for one. Those are timed before,
between and after the two runs. Memory is the peak of the whole process tree, compilers included,
which needs Linux. Run nothing else meanwhile.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import plain_loops
import torch

from hamgan.compare.results import read_results

#: The plain loop that stands for each method: its own, or a cheaper one, and how many steps of it.
LOOPS = {
    "SGDA": ("SGDA", 1),
    "SHGD": ("SHGD", 1),
    "SHGD, decreasing step": ("SHGD", 1),
    "SHGD, biased": ("SHGD", 0.5),  # one pass where the unbiased estimator has two
    "Consensus": ("SHGD", 0.5),
    "SVRE": ("SGDA", 4),
    "L-SVRHG": ("LSVRHG", 1),
    "L-SVRHG, restart": ("LSVRHG", 1),
}


def time_plain_steps(times: dict[tuple[str, str, bool], list[float]]) -> None:
    for game in plain_loops.GAMES:
        for dense in (False, True) if "bilinear" in game else (False,):
            for method in "SGDA", "SHGD", "LSVRHG":
                step = plain_loops.hamiltonian_loop(game, method, dense)
                step()
                began = time.perf_counter()
                for _ in range(200):
                    step()
                times.setdefault((game, method, dense), []).append(
                    (time.perf_counter() - began) / 200
                )


def projected(results: Path, times: dict[tuple[str, str, bool], list[float]]) -> float:
    total = 0.0
    for result in read_results(results):
        game = next(name for name in plain_loops.GAMES if result.experiment.startswith(name))
        method, share = LOOPS[result.label]
        each = times[game, method, "positive_definite" in result.experiment]
        steps = sum(outcome.rows[-1]["step"] for outcome in result.outcomes.values())
        total += steps * share * sum(each) / len(each)
    return total


def tree_memory(pid: int) -> int:
    """Resident bytes of a process and its descendants."""
    with contextlib.suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
        children = map(int, " ".join(lists).split())
        return pages * os.sysconf("SC_PAGE_SIZE") + sum(map(tree_memory, children))
    return 0


def run_command(words: list[str], **environment: str) -> tuple[float, int]:
    """The seconds and the peak memory of `hamgan WORDS`."""
    began, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "hamgan", *words]
    with subprocess.Popen(command, env=os.environ | environment, stdout=sys.stderr) as process:
        while process.poll() is None:
            peak = max(peak, tree_memory(process.pid))
            time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    return time.perf_counter() - began, peak


def source_at(commit: str, scratch: Path) -> Path:
    (source := scratch / commit).mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def warm_at(commit: str, cache: Path, scratch: Path) -> tuple[float, int]:
    """The same command, with an earlier commit's code. A cache that exists is taken as filled."""
    with contextlib.chdir(source_at(commit, scratch)):  # `python -m` looks there first
        for out in ["warm"] if cache.exists() else ["empty", "warm"]:
            words = ["compare", "--config", "paper/all", "--out", out]
            measured = run_command(words, TORCHINDUCTOR_CACHE_DIR=str(cache))
    return measured


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?")
    parser.add_argument("--against", help="a commit to time too, with a warm cache")
    parser.add_argument("--cache", help="keeps that commit's compile cache for the next time")
    given = parser.parse_args()
    torch.set_num_threads(1)
    plain: dict[tuple[str, str, bool], list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(given.out or scratch)
        runs = {}
        time_plain_steps(plain)
        for cache in "empty", "warm":
            words = ["compare", "--config", "paper/all", "--out", str(out / cache)]
            # Precompiled headers go to the temp folder, so that must start empty too.
            runs[cache] = run_command(words, TORCHINDUCTOR_CACHE_DIR=f"{scratch}/c", TMPDIR=scratch)
            time_plain_steps(plain)
        if given.against:
            kept = Path(given.cache or f"{scratch}/earlier").absolute()
            runs[f"warm, at {given.against}"] = warm_at(given.against, kept, Path(scratch))
        total = projected(out / "warm" / "results.csv", plain)
    print(f"Plain loops, projected: {total / 3600:.1f} hours\n")
    print("| compile cache | minutes | plain ÷ hamgan | peak memory, GB |\n" + "| --- " * 4 + "|")
    for cache, (seconds, peak) in runs.items():
        print(f"| {cache} | {seconds / 60:.1f} | {total / seconds:.0f} | {peak / 1e9:.2f} |")
