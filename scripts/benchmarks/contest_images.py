"""Lazy one-sided consensus against alternating Adam and its usual penalties, in equal time.

    python scripts/benchmarks/contest_images.py [DATA ...] [--seconds 180] [--tuning-share 1]
        [--seeds 3] [--fixed-lr] [--out DIR]

DATA is mnist, fashion or few, for DCGANs, or the path of a folder or zip of photographs. On those,
the Hamiltonian terms meet R1 in the config `images`.

First it times each method's step, so run nothing else until it says that it has. Each method then
gets the steps that fit the time, is tuned on one seed, and is reported on others. Started
again with the same --out, it keeps the times and the finished runs.
"""

import argparse
import json
import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import contest_data
import contest_photographs
import numpy as np
import torch
from contest_methods import ADAM, LATENTS, OURS, R1, R3GAN, Setting, train
from lazy import step_seconds
from PIL import Image
from torch import Tensor, nn

import hamgan
from hamgan.compare.workers import start_worker
from hamgan.metrics.frechet import FrechetDistance
from hamgan.metrics.precision_recall import PrecisionRecall
from hamgan.support.files import write_text

TUNING_SEED = 100
SAMPLES, SAMPLES_OF_PHOTOGRAPHS, POINTS, FINALISTS = 3000, 500, 4, 2
FIRST_LR, LR_FACTOR = 3e-3, 2
#: Where each method's second axis starts, and the factor between its values.
SECOND = {OURS: (0.1, 3), ADAM: (1.0, 2), R1: (1.0, 3), R3GAN: (0.3, 3)}
FIRST_ON_PHOTOGRAPHS = contest_photographs.METHOD["lr"], 0.1, 3

Run = dict[str, Any]


def run(out: Path, name: str, setting: Setting, steps: int, seed: int) -> Run:
    label = f"lr={setting.lr:.3g},second={setting.second:.3g}"
    path = out / Path(name).stem / setting.method / f"{label},steps={steps},seed={seed}.json"
    if path.exists():
        return json.loads(path.read_text())
    data, (features, reference) = contest_data.images(name), contest_data.features(name)
    result: Run = {"scores": [], "status": "finished"}
    shape, points = (SAMPLES, LATENTS), 1 if seed == TUNING_SEED else POINTS
    if data.are_photographs:  # whose features cost as much as a short run
        shape, points = (SAMPLES_OF_PHOTOGRAPHS, contest_photographs.DATA["latent_dim"]), 1
    latents = torch.randn(shape, generator=torch.Generator().manual_seed(seed))

    @torch.no_grad()
    def score(done: int, generator: nn.Module) -> None:
        if done not in [steps * (k + 1) // points for k in range(points)]:
            return
        samples = torch.cat([generator(part) for part in latents.split(100)]).clamp(-1, 1)
        found = features(samples)
        result["scores"].append(float(FrechetDistance().of(reference, found)))
        if done == steps and seed != TUNING_SEED:
            result.update({k: float(v) for k, v in PrecisionRecall().of(reference, found).items()})
            result["picture"] = pixels(samples[:12]).tolist()

    try:
        entrant = contest_photographs.train if data.are_photographs else train
        entrant(setting, data, steps, seed, score)
    except hamgan.DivergedError:
        result["scores"].append(math.nan)
    if math.isnan(result["scores"][-1]):
        result = {"scores": [math.inf], "status": "diverged"}
    write_text(path, json.dumps(result))
    print(f"{name}, {setting.method}, {label}, seed {seed}: {result['scores'][-1]:.2f}", flush=True)
    return result


def ranked(out: Path, name: str, method: str, steps: int, tunes_lr: bool) -> list[Setting]:
    """Walks a grid without edges until no neighbour is better. All that it tried, best first."""
    tried: dict[Setting, float] = {}

    def at(place: tuple[int, int]) -> Setting:
        is_named = name in contest_data.NAMES
        lr, first, factor = (FIRST_LR, *SECOND[method]) if is_named else FIRST_ON_PHOTOGRAPHS
        return Setting(method, lr * LR_FACTOR ** place[0], first * factor ** place[1])

    def score(setting: Setting) -> float:
        tried[setting] = run(out, name, setting, steps, TUNING_SEED)["scores"][-1]
        return tried[setting]

    best, before = (0, 0), None
    while best != before:
        a, b = before = best
        around = [best, *[(a - 1, b), (a + 1, b)] * tunes_lr, (a, b - 1), (a, b + 1)]
        best = min(around, key=lambda place: score(at(place)))
    return sorted(tried, key=tried.__getitem__)


def entry(
    given: argparse.Namespace, name: str, method: str, steps: int
) -> tuple[Setting, int, list[Run]]:
    out = given.out
    tried = ranked(out, name, method, round(given.tuning_share * steps), not given.fixed_lr)
    # A short trial favours a step size that a full run cannot bear.
    setting = min(
        tried[:FINALISTS], key=lambda each: run(out, name, each, steps, TUNING_SEED)["scores"][-1]
    )
    return (
        setting,
        len(tried),
        [run(out, name, setting, steps, seed) for seed in range(given.seeds)],
    )


def costs(out: Path, name: str) -> dict[str, float]:
    if not (path := out / Path(name).stem / "step_seconds.json").exists():
        if (data := contest_data.images(name)).are_photographs:
            seconds = contest_photographs.step_seconds(data)
        else:
            seconds = step_seconds(Setting(OURS, 1e-3, 0.1), name)
        write_text(path, json.dumps(seconds))
    return json.loads(path.read_text())


def pixels(images: Tensor) -> Tensor:
    """One row of colour images, of 32 × 32 each."""
    margin = (32 - images.shape[-1]) // 2
    images = nn.functional.pad(images.expand(-1, 3, -1, -1), [margin] * 4, value=-1)
    return (127.5 * (torch.cat(list(images), 2) + 1)).round().byte().movedim(0, 2)


def row(name: str, steps: int, setting: Setting, tried: int, runs: list[Run]) -> str:
    def mean(key: str) -> str:
        return f"{statistics.mean(each.get(key, 0) for each in runs):.2f}"

    last = [each["scores"][-1] for each in runs]
    chosen = f"{setting.lr:.2g}, {setting.second:.2g}"
    cells = [
        *(Path(name).stem, setting.method, f"{steps:,}", f"{chosen} ({tried})"),
        f"{statistics.mean(last):.1f} ({min(last):.1f}–{max(last):.1f})",
        f"{statistics.mean(min(each['scores']) for each in runs):.1f}",
        *(mean("precision"), mean("recall")),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=contest_data.NAMES)
    parser.add_argument("--seconds", type=float, default=180, help="of a run (default: 180)")
    parser.add_argument("--tuning-share", type=float, default=1, help="of that, for a trial")
    parser.add_argument("--seeds", type=int, default=3, help="to report on (default: 3)")
    parser.add_argument("--fixed-lr", action="store_true", help="tune the weights alone")
    parser.add_argument("--out", type=Path, default=Path("results/contest"))
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    torch.set_num_threads(1)
    steps = {
        (name, method): round(given.seconds / seconds)
        for name in given.data
        for method, seconds in costs(given.out, name).items()
    }
    print("The steps are timed.", flush=True)
    with ProcessPoolExecutor(
        given.workers, multiprocessing.get_context("spawn"), start_worker
    ) as pool:
        futures = {key: pool.submit(entry, given, *key, count) for key, count in steps.items()}
        entries = {key: future.result() for key, future in futures.items()}
    print("| data | method | steps | setting (tried) | last | best | precision | recall |")
    print("|" + " --- |" * 8)
    for key, found in entries.items():
        print(row(key[0], steps[key], *found))
    diverged = [
        key for key, found in entries.items() for r in found[2] if r["status"] != "finished"
    ]
    print(f"\nDiverged: {diverged or 'none'}")
    for name in given.data:
        rows = [pixels(contest_data.images(name).reference[:12]).tolist()]
        rows += [found[2][0].get("picture", []) for key, found in entries.items() if key[0] == name]
        picture = np.array([line for each in rows for line in each], dtype=np.uint8)
        Image.fromarray(picture).save(given.out / f"contest_{Path(name).stem}.png")


if __name__ == "__main__":
    main()
