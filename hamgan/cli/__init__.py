"""The `hamgan` command. This module stays light: each subcommand imports what it needs."""

import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from hamgan import __version__
from hamgan.support.errors import (
    OUT_OF_MEMORY,
    InputError,
    is_out_of_memory,
    nearest,
    show_warnings_plainly,
)
from hamgan.support.terminal import print_any_character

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
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())  # so that a class_path can name a file in this folder
    try:
        if command not in COMMANDS:
            choices = f"Choose from {', '.join(COMMANDS)}."
            raise InputError(
                f"There is no command {command}. {nearest(command, COMMANDS)}{choices}"
            )
        module, function, _ = COMMANDS[command]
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


def _usage() -> str:
    commands = "\n".join(f"  {name:10}{text}" for name, (_, _, text) in COMMANDS.items())
    return (
        "usage: hamgan COMMAND [options]\n\n"
        "Train GANs and other smooth games with Hamiltonian gradient methods.\n\n"
        f"{commands}\n\n"
        "Start with `hamgan fit --config wgan`. `hamgan COMMAND --help` gives the options."
    )


def _show_notices() -> None:
    log = logging.getLogger("hamgan")
    log.setLevel(logging.INFO)
    log.propagate = False
    log.handlers = [logging.StreamHandler()]
    show_warnings_plainly()
