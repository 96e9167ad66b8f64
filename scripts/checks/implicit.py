"""Implicit on many instances of the six games of docs/minmax, against their independent answers.

    python -m scripts.checks.implicit [SEEDS [PAGE ...]]

It prints each run that is not solved to 1e-6 (1e-3 in float32) in 60 steps, and exits with 1 if
there is any.
"""

import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import lightning as L

import hamgan
from scripts.benchmarks.minmax_games import RECIPES, instance, rescaled

SIZES: dict[str, list[dict[str, Any]]] = {
    "instruments": [
        {"instruments": 5},
        {"instruments": 5, "strength": 0.001},
        {"features": 40, "instruments": 60},
    ],
    "policy_evaluation": [{"features": 40, "states": 200}, {"chunk_size": 700}],
    "auc": [{"features": 60}],
    "lagrangian": [{"features": 2}, {"features": 60}],
    "worst_group": [{"features": 2, "groups": 8}, {"features": 40, "groups": 12}],
    "matrix_game": [{"rows": 3, "columns": 30}, {"rows": 40, "columns": 40}],
}


def variants(name: str) -> Iterator[tuple[dict[str, Any], tuple[float, float], Any, str]]:
    """The sizes, the factors of the losses, those of the features, and the precision."""
    yield from ((sizes, (1, 1), 1, "64-true") for sizes in [{}, *SIZES[name]])
    yield from (({}, losses, 1, "64-true") for losses in [(1e4, 1e4), (1e-4, 1e-4), (1e-4, 1e4)])
    if name != "matrix_game":
        yield from (({}, (1, 1), features, "64-true") for features in (1e4, 1e-4, "mixed"))
    yield {}, (1, 1), 1, "32-true"


def steps_to_solve(name: str, seed: int, variant: Any) -> int | None:
    sizes, losses, features, precision = variant
    answer = (case := instance(name, seed, **sizes)).answer()
    game, method = rescaled(case, losses, features).game, hamgan.Implicit()
    quiet = "logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"
    trainer = L.Trainer(
        max_steps=60, accelerator="cpu", callbacks=[method], **dict.fromkeys(quiet, False)
    )
    trainer.fit(game if precision == "64-true" else game.float(), case.data)
    error, kind = case.error(answer), method.outcome.kind
    if kind == "solved" and error < (1e-6 if precision == "64-true" else 1e-3):
        return trainer.global_step
    print(f"{name}, seed {seed}, {variant}: {kind} at step {trainer.global_step}, {error:.0e} off")
    return None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    seeds, failures = range(int(sys.argv[1]) if sys.argv[1:] else 10), 0
    for name in sys.argv[2:] or RECIPES:
        found = [steps_to_solve(name, seed, each) for each in variants(name) for seed in seeds]
        steps, failures = sorted(filter(None, found)), failures + found.count(None)
        median = steps[len(steps) // 2]
        print(f"| {name} | {len(steps)} of {len(found)} | {median}, {steps[-1]} |", flush=True)
    sys.exit(int(failures > 0))
