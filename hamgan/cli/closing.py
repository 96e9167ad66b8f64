"""What `hamgan fit` says last: how the run went, where its files are, and what to type next."""

import shlex
from contextlib import suppress
from pathlib import Path

from hamgan.games.base import Game
from hamgan.runs.record import headline
from hamgan.sampling.samples import sampler_for
from hamgan.support.errors import InputError


def closing_lines(
    game: Game, folder: Path, status: str, step: int, metrics: dict[str, float], finding: str | None
) -> list[str]:
    said = {}
    if (shown := headline(metrics)) and status != "diverged":
        said["Result"] = ", ".join(f"{key} {value:.3g}" for key, value in shown.items())
    if finding:
        said["Diagnosis"] = finding
    said |= {"Folder": str(folder), "TensorBoard": f"tensorboard --logdir {_quoted(folder)}"}
    if (last := folder / "checkpoints" / "last.ckpt").exists():
        said |= _next_commands(game, status, f"--ckpt_path {_quoted(last)}")
    lines = [f"{title + ':':13}{text}" for title, text in said.items()]
    return [f"{status.capitalize()} at step {step:,}.", *lines]


def _next_commands(game: Game, status: str, checkpoint: str) -> dict[str, str]:
    if status != "finished":
        fix = " --method.lr SMALLER" if status == "diverged" else ""
        return {"Resume": f"hamgan fit {checkpoint}{fix}"}
    commands = {}
    with suppress(InputError):  # a game need have no samples
        commands["Sample"] = f"hamgan sample {checkpoint} {sampler_for(game).suggested_options()}"
    return commands | {"Report": f"hamgan report {checkpoint} --out report.html"}


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
