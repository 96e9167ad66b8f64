"""The entry points of `fit`, `validate` and `check`, which import torch as late as they can."""

from functools import partial

from hamgan.cli import FINISHED
from hamgan.cli.arguments import prepare
from hamgan.cli.loading import loaded
from hamgan.cli.run_help import SHORT_HELP


def _run(module: str, command: str, words: list[str]) -> int:
    if "-h" in words or "--help" in words:
        print(SHORT_HELP[command], end="")
        return FINISHED
    arguments = prepare(words)
    return getattr(loaded(module), command)(arguments)


fit = partial(_run, "training", "fit")
validate = partial(_run, "training", "validate")
check = partial(_run, "check", "check")
