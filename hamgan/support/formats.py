"""The versions of what hamgan stores, and the part of a checkpoint that is hamgan's own."""

from typing import Any

from hamgan.support.errors import InputError

CHECKPOINT_FORMAT = 1
CONFIG_FORMAT = 1
SUMMARY_FORMAT = 1
RESULTS_FORMAT = 1


def check_format(what: str, found: object, newest: int) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(f"{what} has the format {found!r}; it must be a number, up to {newest}.")
    if found > newest:
        raise InputError(
            f"{what} has format {found}, and this hamgan reads up to {newest}. Upgrade hamgan."
        )


def own_part(checkpoint: object, what: str = "The checkpoint") -> dict[str, Any]:
    part = checkpoint.get("hamgan") if isinstance(checkpoint, dict) else None
    if not isinstance(part, dict) or "format" not in part:
        raise InputError(f"{what} was not written by hamgan. Give a run's checkpoints/last.ckpt.")
    check_format(what, part["format"], CHECKPOINT_FORMAT)
    return part


def stamp(checkpoint: dict[str, Any], game: object, method: object, run: dict[str, Any]) -> None:
    checkpoint.setdefault("hamgan", {}).update(
        format=CHECKPOINT_FORMAT, identity=_identity(game, method), run=run
    )


def check_resumable(checkpoint: dict[str, Any], game: object, method: object) -> dict[str, Any]:
    """The state of the run, if it was this game's and this method's."""
    part = own_part(checkpoint)
    now = _identity(game, method)
    for key, saved in part["identity"].items():
        if now.get(key, saved) != saved:
            raise InputError(
                f"The checkpoint has another {key}: {saved}, not {now[key]}. Resume with the "
                "same one, or start a new run from its weights."
            )
    return part["run"]


def _identity(game: Any, method: Any) -> dict[str, Any]:
    """What gives the saved state its meaning."""
    loss = getattr(game, "loss", None)
    return {
        "game": type(game).__name__,
        "loss": loss if isinstance(loss, str) else "its own",
        "method": type(method).__name__,
        "output": method.output,
        "restart_every": getattr(method, "restart_every", None),
    }
