"""The errors that hamgan raises on purpose, and the argument checks behind the commonest."""

import difflib
import math
import warnings
from collections.abc import Collection, Iterable
from typing import Any

_usual_warning = warnings.formatwarning


class InputError(ValueError):
    """A config, argument or file cannot be used. The message names the cause and the fix."""


class DivergedError(RuntimeError):
    """A loss or a parameter stopped being finite.

    Args:
        message: The cause and the fix.
        step: The step at which it happened, counted from 1.
        blames_step_size: Whether a smaller step size is the fix.
    """

    def __init__(self, message: str, step: int = 0, blames_step_size: bool = False) -> None:
        super().__init__(message)
        self.step, self.blames_step_size = step, blames_step_size


class HamganWarning(UserWarning):
    """The run goes on, but may not be what was meant. The message names the cause and the fix."""


class NotTraceable(Exception):
    """A function would not be the same function once traced, so it runs eagerly."""


def warn(message: str, as_error: bool = False) -> None:
    if as_error:
        raise InputError(message)
    warnings.warn(message, HamganWarning, stacklevel=2)


def show_warnings_plainly() -> None:
    """Print hamgan's warnings without a file and a line, as suits the command line."""
    warnings.formatwarning = _plain_warning


def _plain_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> str:
    if issubclass(category, HamganWarning):
        return f"hamgan: warning: {message}\n"
    return _usual_warning(message, category, *where, **more)


def nearest(typed: object, known: Iterable[str]) -> str:
    """Return a "Did you mean" hint for a typo, or "" if nothing is close."""
    near = difflib.get_close_matches(str(typed), list(known), n=1)
    return f"Did you mean {near[0]}? " if near else ""


def is_out_of_memory(error: BaseException) -> bool:
    # torch has no class for it on a CPU, and this module must not import torch.
    wordings = "can't allocate memory", "not enough memory", "MPS backend out of memory"
    by_torch = any(words in str(error) for words in wordings)
    return by_torch or type(error).__name__ == "OutOfMemoryError" or isinstance(error, MemoryError)


NO_DATA = "There is no data. Add a `data` section to the config, or give `fit` a data module."
SMALLER_STEP = "Try a step size ten times smaller (--method.lr), or --method.clip_norm."
OUT_OF_MEMORY = (
    "Out of memory. Use smaller networks, or lower --data.micro_batch_size and --data.chunk_size."
)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    if not (_is_number(value) and 0 <= value < math.inf and (or_zero or value > 0)):  # type: ignore[operator]
        wanted = "0 or more" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number, {wanted}; got {value!r}.")


def check_probability(name: str, value: object, *, or_zero: bool = False) -> None:
    if not (_is_number(value) and 0 <= value <= 1 and (or_zero or value > 0)):  # type: ignore[operator]
        wanted = "[0, 1]" if or_zero else "(0, 1]"
        raise InputError(f"{name} must be a probability in {wanted}; got {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
