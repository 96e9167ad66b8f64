"""The way into `fit`, `validate` and `check`: all that can be said before torch is imported."""

from hamgan.cli import FINISHED
from hamgan.cli.arguments import prepare
from hamgan.cli.run_help import SHORT_HELP


def fit(words: list[str]) -> int:
    if _helped("fit", words):
        return FINISHED
    arguments = prepare(words)
    from hamgan.cli import training

    return training.fit(arguments)


def validate(words: list[str]) -> int:
    if _helped("validate", words):
        return FINISHED
    arguments = prepare(words)
    from hamgan.cli import training

    return training.validate(arguments)


def check(words: list[str]) -> int:
    if _helped("check", words):
        return FINISHED
    arguments = prepare(words)
    from hamgan.cli.check import main

    return main(arguments)


def _helped(command: str, words: list[str]) -> bool:
    if asked := "-h" in words or "--help" in words:
        print(SHORT_HELP[command], end="")
    return asked
