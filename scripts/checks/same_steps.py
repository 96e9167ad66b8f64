"""Checks that 20 steps of every shipped config end bit for bit as they do at an earlier commit.

    python scripts/checks/same_steps.py COMMIT [CONFIG ...] [--compile]

A `fit` config is judged by the tensors of its last checkpoint, on made-up data if it needs a
source. A comparison runs the first setting of each method with one seed, and is judged by all that
it logs, and by its checkpoints where it keeps any. Steps are eager unless you give --compile,
which takes much longer. The two sides run at the same time. The exit status is 1 if anything
differs or fails.
"""

import argparse
import csv
import hashlib
import io
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from PIL import Image

STEPS = 20
ROOT = Path(__file__).absolute().parents[2]
SOURCES = {"table": "table.csv", "images": "pairs/target", "pairs": "pairs"}
FAILED = "failed: "


def make_data(folder: Path) -> None:
    random = np.random.default_rng(0)
    for side in "input", "target":
        (folder / "pairs" / side).mkdir(parents=True)
        for k, pixels in enumerate(random.integers(256, size=(48, 16, 16, 3), dtype=np.uint8)):
            Image.fromarray(pixels).save(folder / "pairs" / side / f"{k}.png")
    lines = ["age,income,region,joined"]
    for age in random.integers(18, 80, 300):
        income = f"{random.lognormal(10):.2f}" if random.random() < 0.9 else ""
        joined = np.datetime64("2020-01-01") + random.integers(1000)
        lines.append(f"{age},{income},{random.choice(['north', 'south', 'west'])},{joined}")
    (folder / "table.csv").write_text("\n".join(lines))


def config_names(source: Path) -> list[str]:
    """List the shipped configs, without their parts and the lists of other comparisons."""
    paths = (source / "configs").rglob("*.yaml")
    names = (path.relative_to(source / "configs").with_suffix("").as_posix() for path in paths)
    return sorted(name for name in names if not name.startswith("parts/") and name[-4:] != "/all")


def run_command(*words: object) -> None:
    from hamgan.cli import main

    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        status = main(list(map(str, words)))
    if status:
        raise RuntimeError(output.getvalue().strip().rpartition("\n")[2])


def digest_of_checkpoints(folder: Path) -> str:
    import torch

    digest = hashlib.sha256()
    for path in sorted(folder.rglob("last.ckpt")):
        checkpoint = torch.load(path, weights_only=True)
        if checkpoint["global_step"] != STEPS:
            raise RuntimeError(f"the checkpoint is at step {checkpoint['global_step']}")
        for name, value in sorted(checkpoint["state_dict"].items()):
            if torch.is_tensor(value):
                digest.update(name.encode() + value.numpy().tobytes())
    return digest.hexdigest()


def fit(name: str, data: Path, compile: bool) -> Iterator[tuple[str, str]]:
    words = ["--trainer.max_steps", STEPS, "--trainer.default_root_dir", "runs"]
    words += ["--quality.every", 0, "--checkpoint.best", "null"]
    words += ["--data.source", data / SOURCES[name]] if name in SOURCES else []
    words += [] if compile else ["--method.compile", "false"]
    run_command("fit", "--config", name, *words)
    if not any(Path("runs", name).rglob("last.ckpt")):
        raise RuntimeError("it saved no checkpoint")
    yield name, digest_of_checkpoints(Path("runs", name))


def compare(name: str, compile: bool) -> Iterator[tuple[str, str]]:
    from hamgan.compare.config import read_comparison
    from hamgan.compare.results import file_name

    def shortened(*arguments: Any) -> list[Any]:
        (experiment,) = read_comparison(*arguments)
        for grid in experiment.methods.values():
            grid[:] = [replace(grid[0], budget=replace(grid[0].budget, points=1))]
            if not compile:
                grid[0].config["method"].get("init_args", {}).pop("compile", None)
        return [experiment]

    # All comparisons write to one folder, so a run that several of them have is made once.
    words = ["--out", "results", "--steps", STEPS, "--seeds", 1, "--workers", 1]
    with (
        mock.patch("hamgan.cli.comparing.read_comparison", shortened),
        mock.patch("hamgan.compare.comparison.draw_figures", return_value=[]),
    ):
        run_command("compare", "--config", name, *words, "--compile", str(compile).lower())
    with open("results/results.csv", encoding="utf-8") as file:
        rows = [row | {"seconds": ""} for row in csv.DictReader(file)]
    for label in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == label]
        folder = Path("results/runs", file_name(own[0]["experiment"]), file_name(label))
        parameters = digest_of_checkpoints(folder) if own[0]["status"] == "finished" else ""
        yield f"{name}: {label}", json.dumps([own, parameters], sort_keys=True)


def take_steps(source: str, data: str, compile: bool, names: list[str]) -> None:
    """Run in a process that imports hamgan from `source`, and write outcomes.json."""
    import torch

    import hamgan

    assert Path(hamgan.__file__).is_relative_to(source), hamgan.__file__
    torch.set_num_threads(1)
    outcomes: dict[str, str] = {}
    for name in names:
        try:
            outcomes |= compare(name, compile) if "/" in name else fit(name, Path(data), compile)
        except Exception as error:  # the other configs can still be judged
            outcomes[name] = f"{FAILED}{error!r}"
    Path("outcomes.json").write_text(json.dumps(outcomes))


def outcomes_of(source: Path, data: Path, compile: bool, names: list[str]) -> dict[str, str]:
    arguments = json.dumps([str(source), str(data), compile, names])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, os.path.abspath(__file__), "--take-steps", arguments]
        environment = os.environ | {"PYTHONPATH": str(source)}
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return json.loads(Path(folder, "outcomes.json").read_text())


def verdict(then: str | None, now: str | None) -> str:
    for side, outcome in ("the commit", then), ("the checkout", now):
        if outcome is None:
            return f"MISSING in {side}"
        if outcome.startswith(FAILED):
            return f"FAILED in {side}: {outcome.removeprefix(FAILED)}"
    return "equal" if then == now else "DIFFERENT"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("commit")
    parser.add_argument("configs", nargs="*", help="by default, all that the commit ships")
    parser.add_argument("--compile", action="store_true", help="compile where a config asks for it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as data:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        make_data(Path(data))
        names = options.configs or config_names(Path(earlier))
        run = partial(outcomes_of, data=Path(data), compile=options.compile, names=names)
        with ThreadPoolExecutor(2) as sides:
            then, now = sides.map(run, (Path(earlier), ROOT))
    verdicts = {case: verdict(then.get(case), now.get(case)) for case in then | now}
    print(*(f"{case}: {text}" for case, text in verdicts.items()), sep="\n")
    equal = list(verdicts.values()).count("equal")
    print(f"\n{equal} of {len(verdicts)} runs of {len(names)} configs are equal bit for bit.")
    return int(equal < len(verdicts))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--take-steps"]:
        take_steps(*json.loads(sys.argv[2]))
    else:
        sys.exit(main())
