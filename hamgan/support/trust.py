"""What the user has agreed to run. docs/safety.md gives the rules."""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hamgan.support.errors import InputError

log = logging.getLogger("hamgan")

#: The modules that a checkpoint may name, with commas between them. `--trust` sets it.
TRUSTED_MODULES = "HAMGAN_TRUST"


class UntrustedError(InputError):
    """A checkpoint names something that the user has not agreed to."""


def predates_trust(saved: dict[str, Any]) -> bool:
    """Whether hamgan's part of a checkpoint is from a release that kept no record of trust."""
    return not saved.get("needs_trust")


def is_remembered(name: str, location: str = "") -> bool:
    with suppress(OSError, ValueError, RuntimeError):
        return f"{name}\t{location}" in _record().read_text(encoding="utf-8").splitlines()
    return False


def remember(name: str, location: str = "") -> None:
    """Note that the user has agreed to this. If that fails, they are only asked again."""
    if is_remembered(name, location) or not f"{name}{location}".isprintable():
        return
    with suppress(OSError, ValueError, RuntimeError):
        _record().parent.mkdir(parents=True, exist_ok=True)
        with _record().open("a", encoding="utf-8") as file:
            file.write(f"{name}\t{location}\n")


def ask_for_trust(name: str, location: str, is_earlier: bool) -> None:
    """Return if the user agrees that a checkpoint runs the code of this name."""
    module, trusted = name.partition(".")[0], os.environ.get(TRUSTED_MODULES)
    question = f"The checkpoint names {name}, which would run the code in {location}."
    if module in (trusted or "").split(","):
        return
    if trusted is None and _has_terminal():
        print(f"{question} Do you trust that code? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() in ("y", "yes"):
            return
    elif trusted is None and is_earlier:  # programs that were written for it must keep working
        log.warning(f"Running {location}, which this checkpoint of an earlier hamgan names.")
        return
    raise UntrustedError(
        f"{question} It has not been run. If you trust it, add --trust {module} to the command, "
        f"or set {TRUSTED_MODULES}={module} for a Python program. Once is enough."
    )


def _has_terminal() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))


def _record() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return Path(state).expanduser() / "hamgan" / "trusted.txt"
