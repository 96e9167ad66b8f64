"""What `hamgan fit` says last: how the run went, where its files are, and what to type next."""

from contextlib import suppress
from pathlib import Path

from hamgan.games.base import Game
from hamgan.runs.record import headline
from hamgan.sampling.samples import sampler_for
from hamgan.solver.outcome import Outcome
from hamgan.support.errors import InputError
from hamgan.support.terminal import quoted


def closing_lines(
    game: Game,
    folder: Path,
    status: str,
    step: int,
    metrics: dict[str, float],
    outcome: Outcome | None,
    fix: str,
) -> list[str]:
    said = {}
    if (shown := headline(metrics)) and status != "diverged":
        said["Result"] = ", ".join(f"{key} {value:.3g}" for key, value in shown.items())
    said |= {"Folder": str(folder), "TensorBoard": f"tensorboard --logdir {quoted(str(folder))}"}
    if (last := folder / "checkpoints" / "last.ckpt").exists():
        said |= _next_commands(game, status, f"--ckpt_path {quoted(str(last))}{fix}")
    if outcome is not None:
        said["Outcome"] = f"{outcome.kind}: {outcome.advice}"
    lines = [f"{title + ':':13}{text}" for title, text in said.items()]
    return [f"{status.capitalize()} at step {step:,}.", *lines]


def _next_commands(game: Game, status: str, checkpoint: str) -> dict[str, str]:
    if status != "finished":
        return {"Resume": f"hamgan fit {checkpoint}"}
    commands = {}
    with suppress(InputError):  # a game need have no samples
        commands["Sample"] = f"hamgan sample {checkpoint} {sampler_for(game).suggested_options()}"
    return commands | {"Report": f"hamgan report {checkpoint} --out report.html"}
