"""The `hamgan` command. This module stays light: each subcommand imports what it needs."""

import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from hamgan import __version__
from hamgan.support.errors import (
    OUT_OF_MEMORY,
    InputError,
    is_out_of_memory,
    nearest,
    show_warnings_plainly,
)
from hamgan.support.terminal import print_any_character
from hamgan.support.trust import TRUSTED_MODULES

#: name: (module, function, help)
COMMANDS = {
    "fit": ("run_commands", "fit", "train a game, or resume from --ckpt_path"),
    "validate": ("run_commands", "validate", "measure a checkpoint"),
    "export": ("trained", "export", "write a generator as a file that runs without hamgan"),
    "sample": ("trained", "sample", "generate from a checkpoint"),
    "report": ("trained", "report", "write an HTML page that judges a checkpoint"),
    "evaluate": ("evaluate", "main", "score a checkpoint's samples: FID, KID, precision, recall"),
    "check": ("run_commands", "check", "tell in seconds whether a config will train"),
    "compare": ("compare", "main", "compare methods over many seeds"),
    "list": ("listing", "main", "the shipped configs, games and methods"),
}

FINISHED, FAILED, BAD_INPUT = 0, 1, 2


class Terminated(BaseException):
    """SIGTERM, raised as Ctrl-C raises KeyboardInterrupt."""


def main(arguments: Sequence[str] | None = None) -> int:
    print_any_character()
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"hamgan {__version__}" if command == "--version" else _usage())
        return FINISHED
    _show_notices()
    try:
        if command not in COMMANDS:
            choices = f"Choose from {', '.join(COMMANDS)}."
            raise InputError(
                f"There is no command {command}. {nearest(command, COMMANDS)}{choices}"
            )
        module, function, _ = COMMANDS[command]
        with _environment(_take_trust(rest) | _safe_path()):
            return getattr(import_module(f"hamgan.cli.{module}"), function)(rest)
    except (InputError, OSError) as error:
        if os.environ.get("HAMGAN_TRACEBACK"):
            raise
        print(f"hamgan: error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except (MemoryError, RuntimeError) as error:
        if os.environ.get("HAMGAN_TRACEBACK") or not is_out_of_memory(error):
            raise
        print(f"hamgan: error: {OUT_OF_MEMORY}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Terminated:
        return 128 + signal.SIGTERM


def _take_trust(words: list[str]) -> dict[str, str]:
    """Remove each `--trust MODULE`, which any command takes, and return it as a variable."""
    modules = []
    while found := next((word for word in words if word.partition("=")[0] == "--trust"), None):
        words.pop(place := words.index(found))
        has_value = "=" not in found and words[place:] and not words[place].startswith("-")
        if not (value := words.pop(place) if has_value else found.partition("=")[2]):
            raise InputError("--trust needs the name of a module, as in --trust my_networks.")
        modules += [each.strip().partition(".")[0] for each in value.split(",")]
    earlier = os.environ.get(TRUSTED_MODULES, "")
    return {TRUSTED_MODULES: ",".join([earlier, *modules])} if modules else {}


def _safe_path() -> dict[str, str]:
    """Python would start each worker process with the working folder on its path."""
    is_in_checkout = Path(__file__).parents[2] == Path.cwd()  # it may need that to find hamgan
    return {} if is_in_checkout else {"PYTHONSAFEPATH": "1"}


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    earlier = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(earlier)


def _usage() -> str:
    commands = "\n".join(f"  {name:10}{text}" for name, (_, _, text) in COMMANDS.items())
    return (
        "usage: hamgan COMMAND [options]\n\n"
        "Train GANs and other smooth games with Hamiltonian gradient methods.\n\n"
        f"{commands}\n\n"
        "Start with `hamgan fit --config wgan`. `hamgan COMMAND --help` gives the options.\n"
        "Any command takes --trust MODULE, to let a checkpoint run the code of that module."
    )


def _show_notices() -> None:
    log = logging.getLogger("hamgan")
    log.setLevel(logging.INFO)
    log.propagate = False
    log.handlers = [logging.StreamHandler()]
    show_warnings_plainly()
