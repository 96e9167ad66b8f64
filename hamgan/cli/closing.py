"""What `hamgan fit` says last: how the run went, where its files are, and what to type next."""

import shlex
from pathlib import Path

from hamgan.games.base import Game
from hamgan.gan.game import GAN
from hamgan.paper.gaussian import GaussianGAN
from hamgan.runs.record import headline
from hamgan.tables.game import TableGAN


def closing_lines(
    game: Game, folder: Path, status: str, step: int, metrics: dict[str, float], finding: str | None
) -> list[str]:
    said = {}
    if (shown := headline(metrics)) and status != "diverged":
        said["Result"] = ", ".join(f"{key} {value:.3g}" for key, value in shown.items())
    if finding:
        said["Diagnosis"] = finding
    said |= {"Folder": str(folder), "TensorBoard": f"tensorboard --logdir {_typed(folder)}"}
    if (last := folder / "checkpoints" / "last.ckpt").exists():
        said |= _next_commands(game, status, f"--ckpt_path {_typed(last)}")
    lines = [f"{title + ':':13}{text}" for title, text in said.items()]
    return [f"{status.capitalize()} at step {step:,}.", *lines]


def _next_commands(game: Game, status: str, checkpoint: str) -> dict[str, str]:
    if status != "finished":
        mend = " --method.lr SMALLER" if status == "diverged" else ""
        return {"Resume": f"hamgan fit {checkpoint}{mend}"}
    options = _sample_options(game)
    sample = {"Sample": f"hamgan sample {checkpoint} {options}"} if options else {}
    return sample | {"Report": f"hamgan report {checkpoint} --out report.html"}


def _sample_options(game: Game) -> str | None:
    if isinstance(game, TableGAN) and game.schema is not None:
        return "--count 1000 --out rows.csv"
    if not isinstance(game, GAN | GaussianGAN):
        return None
    if (condition := game.spec.condition) is not None:
        given = "INPUTS/" if condition.image else "INPUTS.npy"
        return f"--condition {given} --out samples.{'png' if game.spec.image else 'npy'}"
    if game.spec.image:
        return "--out samples.png"
    return f"--count 1000 --out samples.{'csv' if len(game.spec.shape) == 1 else 'npy'}"


def _typed(path: Path) -> str:
    return shlex.quote(str(path))
