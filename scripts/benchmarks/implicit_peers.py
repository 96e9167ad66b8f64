"""The time to an error of 1e-6 on the games of docs/minmax: Implicit, and three tuned peers.

    pip install --no-deps CGDs
    python scripts/benchmarks/implicit_peers.py tune     # on seeds 1000 and 1001, into a JSON file
    python scripts/benchmarks/implicit_peers.py time     # on seeds 0 to 2; either takes game names

All of them get exact gradients of the same `losses`, in float64. The clock is processor time. It
starts at the first step, and stops while the error is measured.
"""

import itertools
import json
import logging
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import CGDs
import lightning as L
import numpy as np
import torch
from minmax_games import Instance, instance
from scipy.optimize import NoConvergence, newton_krylov
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import hamgan

GAMES = {
    "instruments": partial(instance, "instruments"),
    "weak_instruments": partial(instance, "instruments", strength=0.02),
    **{name: partial(instance, name) for name in ("policy_evaluation", "auc", "lagrangian")},
    **{name: partial(instance, name) for name in ("worst_group", "matrix_game")},
}
TARGET, TUNING_SECONDS, SECONDS = 1e-6, 0.5, 5.0
STEP_SIZES = [2.0**k for k in range(6, -8, -1)]
SETTINGS = Path("implicit_peers.json")


class Done(Exception):
    """The run has reached the target, diverged, or used up its time."""


class Clock:
    def __init__(self, case: Instance, limit: float) -> None:
        self.case, self.answer, self.limit = case, case.answer(), limit
        self.seconds, self.error = 0.0, math.inf

    def start(self) -> None:
        self._since = time.process_time()

    def look(self) -> None:
        self.seconds += time.process_time() - self._since
        self.error = self.case.error(self.answer)
        if not TARGET < self.error < 1e3 or self.seconds > self.limit:
            raise Done
        self.start()

    def score(self) -> float:
        """The time to the target. For tuning, a run that fell short goes on at its mean rate."""
        if self.error <= TARGET:
            return self.seconds
        return self.limit * math.log(TARGET) / math.log(self.error) if self.error < 1 else math.inf


def project(game: hamgan.Game) -> None:
    named = dict(game.named_parameters())
    with torch.no_grad():
        for name, value in game.project(named).items():
            named[name].copy_(value)


def with_hamgan(clock: Clock, name: str, **options: Any) -> None:
    game, batch = clock.case.game, clock.case.data.tensors or None
    # As a game with no data, every step of every method sees all the rows.
    losses, game.adapt = game.losses, lambda _: None
    game.losses = lambda _: losses(batch)
    watch = L.pytorch.callbacks.LambdaCallback(
        on_train_start=lambda *_: clock.start(), on_train_batch_end=lambda *_: clock.look()
    )
    quiet = "logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"
    callbacks = [getattr(hamgan, name)(**options), hamgan.ConvergenceMonitor(0), watch]
    trainer = L.Trainer(
        accelerator="cpu", max_epochs=-1, callbacks=callbacks, **dict.fromkeys(quiet, False)
    )
    with suppress(hamgan.DivergedError):
        trainer.fit(game)


def with_scipy(clock: Clock, **options: Any) -> None:
    """Newton-Krylov on ξ, or under constraints on x − P(x − ξ)."""
    game, batch = clock.case.game, clock.case.data.tensors or None
    first, second = map(list, game.players())
    parameters = first + second

    def field(x: np.ndarray) -> np.ndarray:
        vector_to_parameters(torch.tensor(x), parameters)
        xi = parameters_to_vector(torch.autograd.grad(game.losses(batch)[0], parameters))
        xi[sum(p.numel() for p in first) :] *= -1
        if not game.is_constrained():
            return xi.numpy()
        vector_to_parameters(torch.tensor(x) - xi, parameters)
        project(game)
        return x - parameters_to_vector(parameters).detach().numpy()

    def look(x: np.ndarray, _: np.ndarray) -> None:
        vector_to_parameters(torch.tensor(x), parameters)
        clock.look()

    x0 = parameters_to_vector(parameters).detach().numpy()
    clock.start()
    with suppress(NoConvergence, ValueError, OverflowError):
        newton_krylov(field, x0, callback=look, f_tol=1e-15, maxiter=10**6, **options)


def with_cgds(clock: Clock, name: str, lr: float, **options: Any) -> None:
    """The package has no constraints, so each step is followed by the projection."""
    game, batch = clock.case.game, clock.case.data.tensors or None
    first, second = game.players()
    optimizer = getattr(CGDs, name)(second, first, lr_max=lr, lr_min=lr, **options)
    clock.start()
    with suppress(ValueError, UnboundLocalError):  # It cannot solve for a player of one number.
        while True:
            optimizer.zero_grad()
            optimizer.step(game.losses(batch)[0])
            project(game)
            clock.look()


PEERS: dict[str, tuple[Callable[..., None], list[dict[str, Any]]]] = {
    "hamgan's other methods": (
        with_hamgan,
        [
            *({"name": name} for name in ("Extragradient", "OptimisticGDA", "AlternatingGDA")),
            *({"name": "AlternatingGDA", "momentum": momentum} for momentum in (0.5, 0.9)),
            {"name": "Consensus", "weight": 1},
            {"name": "HGD", "momentum": 0.9},
        ],
    ),
    "scipy's newton_krylov": (
        with_scipy,
        [
            {"method": method, "inner_maxiter": inner, "line_search": search}
            for method, inner, search in itertools.product(
                ("lgmres", "gmres"), (10, 30), ("armijo", None)
            )
        ],
    ),
    "CGDs": (
        with_cgds,
        [
            {"name": name, "tol": 1e-4, "solve_x": side}
            for name, side in itertools.product(("BCGD", "ACGD"), (False, True))
        ],
    ),
}


def run(solver: Callable[..., None], game: str, seed: int, limit: float, options: dict) -> Clock:
    clock = Clock(GAMES[game](seed), limit)
    with suppress(Done):
        solver(clock, **options)
    return clock


def tuned(peer: str, game: str) -> dict[str, Any]:
    """Each step size is halved from 64, until a good one has been followed by two worse ones."""
    solver, families = PEERS[peer]
    best, chosen = math.inf, families[0] | ({} if solver is with_scipy else {"lr": 0.1})
    for family in families:
        least, misses = math.inf, 0
        for step in [{}] if solver is with_scipy else ({"lr": lr} for lr in STEP_SIZES):
            limit = min(TUNING_SECONDS, 1.5 * best)
            score = run(solver, game, 1000, limit, family | step).score()
            if score < best:
                best, chosen = score, family | step
            least, misses = min(least, score), 0 if score <= least else misses + 1
            if misses >= 2 and least < 10 * TUNING_SECONDS:
                break
    return with_more_time(solver, game, chosen)


def with_more_time(solver: Callable[..., None], game: str, chosen: dict) -> dict[str, Any]:
    """Extragradient is sure to converge on these games, but one short trial may not show that."""
    if solver is not with_hamgan or forgiven(solver, game, 1001, chosen).error <= TARGET:
        return chosen
    options = [chosen, *({"name": "Extragradient", "lr": 2.0**-k} for k in range(5))]
    return min(options, key=lambda each: run(solver, game, 1001, SECONDS, each).score())


def forgiven(solver: Callable[..., None], game: str, seed: int, options: dict) -> Clock:
    """A step size that diverges on this seed is halved, and the lost time is not counted."""
    clock = run(solver, game, seed, SECONDS, options)
    if "lr" in options and options["lr"] > STEP_SIZES[-1] and not clock.error < 10:
        return forgiven(solver, game, seed, options | {"lr": options["lr"] / 2})
    return clock


def cell(clocks: list[Clock]) -> tuple[float, str]:
    times = [clock.seconds if clock.error <= TARGET else math.inf for clock in clocks]
    median, failed = statistics.median(times), times.count(math.inf)
    if median == math.inf:
        error = statistics.median(np.nan_to_num([clock.error for clock in clocks], nan=math.inf))
        return median, f"{failed} fail, at {error:.0e}"
    return median, f"{1000 * median:,.0f}" + f" ({failed} fails)" * (failed > 0)


def show_times(game: str, settings: dict[str, Any]) -> None:
    run(with_hamgan, game, 1000, SECONDS, {"name": "Implicit"})  # The first run loads libraries.
    contenders = [(with_hamgan, {"name": "Implicit"})]
    contenders += [(PEERS[peer][0], options) for peer, options in settings.items()]
    clocks = [[forgiven(f, game, seed, options) for f, options in contenders] for seed in range(3)]
    times, texts = zip(*(cell(list(each)) for each in zip(*clocks, strict=True)), strict=True)
    print(f"| {game} | {' | '.join(texts)} | {times[0] / min(times[1:]):.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.set_default_dtype(torch.float64)
    settings = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
    for game in sys.argv[2:] or GAMES:
        if sys.argv[1] == "tune":
            settings[game] = {peer: tuned(peer, game) for peer in PEERS}
            SETTINGS.write_text(json.dumps(settings, indent=1))
            print(game, *settings[game].values(), flush=True)
        else:
            show_times(game, settings[game])
