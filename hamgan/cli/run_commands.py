"""The way into `fit`, `validate` and `check`: all that can be said before torch is imported."""

from hamgan.cli import FINISHED
from hamgan.cli.arguments import prepare
from hamgan.cli.loading import loaded
from hamgan.cli.run_help import SHORT_HELP


def fit(words: list[str]) -> int:
    return _run("fit", words, "training", "fit")


def validate(words: list[str]) -> int:
    return _run("validate", words, "training", "validate")


def check(words: list[str]) -> int:
    return _run("check", words, "check", "main")


def _run(command: str, words: list[str], module: str, function: str) -> int:
    if "-h" in words or "--help" in words:
        print(SHORT_HELP[command], end="")
        return FINISHED
    arguments = prepare(words)
    return getattr(loaded(module), function)(arguments)
