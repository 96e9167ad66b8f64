"""The sections of a run's config, and the parser that builds them."""

import re
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

import hamgan
from hamgan.data.module import GameDataModule
from hamgan.errors import InputError
from hamgan.games.base import Game
from hamgan.methods.base import Method
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.monitors.quality import QualityMonitor

#: The sections that every run has a callback for, whatever `trainer.callbacks` holds.
MONITORS = {"monitor": ConvergenceMonitor, "quality": QualityMonitor}


class Parser(LightningArgumentParser):
    """Reports a wrong config as one InputError, where argparse would print its usage and exit."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise (cause or InputError(_shortened(message))) from ex


def add_method_and_monitors(parser: LightningArgumentParser) -> None:
    for name in hamgan.__all__:  # a class can be named without its module once it is imported
        getattr(hamgan, name)
    parser.add_lightning_class_args(Method, "method", subclass_mode=True, required=False)
    for key, monitor in MONITORS.items():
        parser.add_lightning_class_args(monitor, key)


def parts_parser() -> Parser:
    """Builds a run's game, data, method and monitors, without a trainer."""
    parser = Parser()
    parser.add_lightning_class_args(Game, "model", subclass_mode=True)
    parser.add_lightning_class_args(GameDataModule, "data", subclass_mode=True)
    add_method_and_monitors(parser)
    return parser


def build(parser: Any, config: Any) -> Any:
    """Instantiate a parsed config. jsonargparse wraps what a constructor raises: unwrap it."""
    from hamgan.trial import describe_failure

    try:
        return parser.instantiate(config)
    except Exception as error:
        cause: BaseException = error
        while not isinstance(cause, InputError) and (cause.__cause__ or cause.__context__):
            cause = cause.__cause__ or cause.__context__  # type: ignore[assignment]
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"Cannot build the config: {describe_failure(cause)}.") from error


def _shortened(message: str) -> str:
    return re.sub(r"\s+", " ", message)
