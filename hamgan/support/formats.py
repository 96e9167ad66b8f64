"""The versions of what hamgan stores, and the part of a checkpoint that is hamgan's own."""

from typing import Any

from hamgan.support.errors import InputError

CHECKPOINT_FORMAT = 2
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


def stamped_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return hamgan's part of a checkpoint that is being saved, with its format set."""
    checkpoint.setdefault("hamgan", {})["format"] = CHECKPOINT_FORMAT
    return checkpoint["hamgan"]


def check_same_run(before: dict[str, Any], now: dict[str, Any]) -> None:
    """A key that one side lacks belongs to another class, or is newer than the checkpoint."""
    differences = [
        f"{key} is {now[key]}, but was {was}"
        for key, was in before.items()
        if now.get(key, was) != was
    ]
    if differences:
        raise InputError(
            f"This is not the run that the checkpoint belongs to: {'; '.join(differences[:4])}. "
            "Resume without these changes, or start a new run from its weights with --weights."
        )


def check_storable(value: Any, path: str) -> None:
    """Refuse values that torch saves without complaint, but cannot load with `weights_only`."""
    if type(value) in (dict, list, tuple):
        for key, inner in value.items() if type(value) is dict else enumerate(value):
            check_storable(inner, f"{path}[{key!r}]")
    elif not (value is None or type(value) in (bool, int, float, str) or hasattr(value, "grad_fn")):
        raise InputError(
            f"{path} is a {type(value).__name__}, which a checkpoint cannot restore. Keep only "
            "tensors, Python's numbers, strings, lists, tuples and dicts there."
        )
    elif getattr(value, "grad_fn", None) is not None:
        raise InputError(f"{path} still has its graph. Keep it with detach().")
