"""Times `compare`'s step for each seed, beside a plain PyTorch loop and JAX's `lax.scan`.

    python scripts/benchmarks/engine.py [GAME ...]

Ten seeds, float64, draws and refreshes included, compiling not. All three run on one core, take
turns, and report their best of three. The JAX column needs `pip install jax`. Run nothing else.
"""

import importlib.util
import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import plain_loops
import torch

from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.plan import Budget, Setting
from hamgan.compare.seed_run import Builder
from hamgan.runs.config.file import find_config, read_config

SEEDS, STEPS, PLAIN_STEPS, ROUNDS = 10, 2048, 200, 3


def engine(game: str, method: str, steps: int = STEPS) -> Callable[[], float]:
    config = read_config(find_config(game))
    lr = plain_loops.GAMES[game][method == "LSVRHG"]
    config = {"model": config["model"], "data": config["data"]}
    config["method"] = {"class_path": method, "init_args": {"lr": lr}}
    builder = Builder(Setting(config, Budget("steps", steps, points=1)))

    def microseconds() -> float:
        ensemble = Ensemble(map(builder.build, range(SEEDS)), builder.setting.budget, compile=True)
        return 1e6 * max(outcome.rows[-1]["seconds"] for outcome in ensemble.run()) / steps

    return microseconds


def timed(work: Callable[[], Any], steps: int) -> Callable[[], float]:
    def microseconds() -> float:
        began = time.process_time()
        work()
        return 1e6 * (time.process_time() - began) / steps

    return microseconds


def measure(game: str, method: str) -> dict[str, float]:
    step = plain_loops.hamiltonian_loop(game, method)
    ways = {
        "engine": engine(game, method),
        "plain": timed(lambda: [step() for _ in range(PLAIN_STEPS)], PLAIN_STEPS),
    }
    if importlib.util.find_spec("jax"):
        from jax_loops import scans

        for name, work in scans(game, method, STEPS, SEEDS).items():
            work()  # compiles
            ways[name] = timed(work, STEPS * SEEDS)
    rounds = [{name: way() for name, way in ways.items()} for _ in range(ROUNDS)]
    return {name: min(times[name] for times in rounds) for name in ways}


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    print("| game | method | hamgan, µs | plain, µs | JAX, µs | plain ÷ hamgan | hamgan ÷ JAX |")
    print("|" + " --- |" * 7)
    ratios = []
    for game in sys.argv[1:] or plain_loops.GAMES:
        for method in "SHGD", "LSVRHG":
            times = measure(game, method)
            own, plain = times.pop("engine"), times.pop("plain")
            way, jax = min(times.items(), key=lambda item: item[1], default=("none", math.nan))
            ratios.append(own / jax)
            print(
                f"| {game} | {method} | {own:.1f} | {plain:,.0f} | {jax:.1f} ({way}) "
                f"| {plain / own:.0f} | {own / jax:.2f} |",
                flush=True,
            )
    if not math.isnan(ratios[0]):
        print(f"\nhamgan ÷ JAX, geometric mean: {statistics.geometric_mean(ratios):.2f}")
