"""Times `compare`'s step for each seed, beside JAX's `lax.scan` and a plain PyTorch loop.

    python scripts/benchmarks/engine.py [paper | recipes | GAME ...]

Ten seeds, float64, draws and refreshes included, compiling not. All run on one core, take turns,
and report their best of three. It needs `pip install jax optax`. Run nothing else.
"""

import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax_loops
import minmax_games
import numpy as np
import plain_loops
import torch

from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.plan import Budget, Setting
from hamgan.compare.seed_run import Builder
from hamgan.core.field import Field
from hamgan.runs.config.file import find_config, load_yaml, read_config

SEEDS, STEPS, PLAIN_STEPS, ROUNDS = 10, 2048, 200, 3
RECIPE_LR, RECIPE_BATCH = 1e-5, 32  # The step size is one at which no method diverges.

Way = Callable[[], float]


def engine(
    config: dict[str, Any], method: str, steps: int = STEPS, **arguments: Any
) -> tuple[Builder, Way]:
    config = {key: config[key] for key in ("model", "data")}
    config["method"] = {"class_path": method, "init_args": arguments}
    config["trainer"] = {"precision": "64-true"}
    builder = Builder(Setting(config, Budget("steps", steps, points=1)))

    def microseconds() -> float:
        ensemble = Ensemble(map(builder.build, range(SEEDS)), builder.setting.budget, compile=True)
        outcomes = ensemble.run()
        assert ensemble.is_compiled and all(each.status == "finished" for each in outcomes)
        return 1e6 * statistics.mean(each.rows[-1]["seconds"] for each in outcomes) / steps

    return builder, microseconds


def timed(work: Callable[[], Any], steps: int) -> Way:
    def microseconds() -> float:
        began = time.process_time()
        work()
        return 1e6 * (time.process_time() - began) / steps

    work()  # It compiles.
    return microseconds


def paper_ways(game: str, method: str) -> dict[str, Way]:
    lr = plain_loops.GAMES[game][method == "LSVRHG"]
    step = plain_loops.hamiltonian_loop(game, method)
    scans = jax_loops.scans(game, method, STEPS, SEEDS)
    return {name: timed(work, STEPS * SEEDS) for name, work in scans.items()} | {
        "hamgan": engine(read_config(find_config(game)), method, lr=lr)[1],
        "plain": timed(lambda: [step() for _ in range(PLAIN_STEPS)], PLAIN_STEPS),
    }


def recipe_ways(recipe: str, method: str) -> dict[str, Way]:
    minmax_games.recipe(recipe)
    config = load_yaml(minmax_games.files(recipe)[f"{recipe}.yaml"], recipe)
    batches = {"class_path": config.get("data"), "init_args": {"batch_size": RECIPE_BATCH}}
    config["data"] = batches if "data" in config else "NoData"
    arguments = {
        "SGDA": {"optimizer": "torch.optim.Adam"},
        "LSVRHG": {"p": plain_loops.REFRESH_P},
        "SVRE": {"p": plain_loops.REFRESH_P, "restart_p": 0},
    }.get(method, {})
    steps = STEPS // 4 if recipe == "pinn" else STEPS  # JAX is slower for more.
    builder, own = engine(config, method, steps, lr=RECIPE_LR, **arguments)
    seeds = [for_jax(recipe, builder, seed) for seed in range(SEEDS)]
    scans = jax_loops.recipe_scans(recipe, method, RECIPE_LR, RECIPE_BATCH, steps, seeds)
    return {name: timed(work, steps * SEEDS) for name, work in scans.items()} | {"hamgan": own}


def for_jax(recipe: str, builder: Builder, seed: int) -> Any:
    """The seed's start, data and constants, once JAX's game is seen to have the same ξ."""
    (run := builder.build(seed)).set_up()
    field = Field(run.game, run.data)
    start, point = field.layout.read(), field.layout.read() + 0.1
    data, constants = ([t.numpy() for t in each] for each in (run.data.tensors, run.game.buffers()))
    players = [[part.numpy() for part in field.by_player(x)] for x in (start, point)]
    found = np.concatenate(jax_loops.recipe_field(recipe)(players[1], data, constants))
    assert np.allclose(found, field.full_xi(point)), recipe
    return tuple(players[0]), data, constants


def recipe_methods(recipe: str) -> list[str]:
    """L-SVRHG takes no constraints, so SVRE is the variance-reduced method for those games."""
    is_constrained = recipe in ("lagrangian", "worst_group", "matrix_game")
    return ["SGDA", "Extragradient", "SVRE" if is_constrained else "LSVRHG"]


def table(rows: list[tuple[str, str]], make_ways: Callable[[str, str], dict[str, Way]]) -> None:
    print("| game | method | hamgan, µs | JAX, µs | hamgan ÷ JAX | plain, µs |")
    print("|" + " --- |" * 6)
    ratios = []
    for game, method in rows:
        ways = make_ways(game, method)
        rounds = [{name: way() for name, way in ways.items()} for _ in range(ROUNDS)]
        times = {name: min(each[name] for each in rounds) for name in ways}
        own, plain = times.pop("hamgan"), times.pop("plain", None)
        way = min(times, key=times.__getitem__)
        ratios.append(own / times[way])
        cells = f"{own:.2f} | {times[way]:.2f} ({way}) | {ratios[-1]:.2f}"
        print(f"| {game} | {method} | {cells} | {f'{plain:,.0f}' if plain else ''} |", flush=True)
    print(f"\nhamgan ÷ JAX, geometric mean: {statistics.geometric_mean(ratios):.2f}\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    chosen = set(sys.argv[1:]) or {"paper", "recipes"}
    if games := [game for game in plain_loops.GAMES if chosen & {"paper", game}]:
        table([(game, method) for game in games for method in ("SHGD", "LSVRHG")], paper_ways)
    if games := [game for game in jax_loops.RECIPES if chosen & {"recipes", game}]:
        table([(game, method) for game in games for method in recipe_methods(game)], recipe_ways)
