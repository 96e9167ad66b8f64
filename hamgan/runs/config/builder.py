"""The sections of a run's config, and the parser that builds them."""

import re
from pathlib import Path
from typing import Any, NoReturn

import lightning as L
import yaml
from lightning.pytorch.cli import LightningArgumentParser

import hamgan
from hamgan.core.checks.first_pass import describe_failure
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.gan.quality import QualityMonitor
from hamgan.methods.base import Method
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.monitors.diagnostics import DiagnosticsMonitor
from hamgan.runs.config.parse_errors import plain_message
from hamgan.sources.opening import NAMED
from hamgan.support.errors import InputError

#: The sections that every run has a callback for, whatever `trainer.callbacks` holds.
MONITORS = {
    "monitor": ConvergenceMonitor,
    "quality": QualityMonitor,
    "diagnostics": DiagnosticsMonitor,
}


class Parser(LightningArgumentParser):
    """Reports a wrong config as one InputError, where argparse would print its usage and exit."""

    def parse_args(self, args: Any = None, *more: Any, **options: Any) -> Any:
        _import_named(args)
        return super().parse_args(args, *more, **options)

    def parse_object(self, config: Any, *more: Any, **options: Any) -> Any:
        _import_named(config)
        return super().parse_object(config, *more, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise (cause or InputError(plain_message(message))) from ex


def _import_named(given: object) -> None:
    """A class can be named without its module once it is imported. Help lists them all."""
    words = set(re.findall(r"\w+", repr(given)))
    # A file that an option names may hold any class.
    everything = words & {"help", "h", "yaml", "yml", "json"}
    for name in hamgan.__all__:
        if everything or name in words:
            getattr(hamgan, name)


def add_game_and_data(parser: LightningArgumentParser, data: bool = True) -> None:
    parser.add_lightning_class_args(Game, "model", subclass_mode=True)
    if data:
        parser.add_lightning_class_args(GameDataModule, "data", subclass_mode=True)


def run_parser(parser: Any = None) -> Parser:
    """For a run's game, data, method and monitors. Given the command's parser, it adds to that."""
    if parser is None:
        parser = Parser()
        parser.add_argument("--trainer.precision", type=str | int | None)
        parser.add_argument("--trainer.accelerator", type=str, default="auto")
        parser.add_argument("--trainer.deterministic", type=bool | None)
        parser.add_argument("--trainer.callbacks", type=list[L.Callback] | None)
    add_game_and_data(parser)
    parser.add_lightning_class_args(Method, "method", subclass_mode=True, required=False)
    for key, monitor in MONITORS.items():
        parser.add_lightning_class_args(monitor, key)
    return parser


def build_model(config: Any) -> Any:
    """The game alone, so that neither the data nor its class need be there."""
    add_game_and_data(parser := Parser(), data=False)
    return build(parser, parser.parse_object(config))["model"]


def build(parser: Any, config: Any) -> Any:
    """Instantiate a parsed config. jsonargparse wraps what a constructor raises: unwrap it."""
    try:
        return parser.instantiate(config)
    except Exception as error:
        cause: BaseException = error
        while not isinstance(cause, InputError) and (cause.__cause__ or cause.__context__):
            cause = cause.__cause__ or cause.__context__  # type: ignore[assignment]
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"Cannot build the config: {describe_failure(cause)}.") from error


def plain_config(parser: LightningArgumentParser, config: Any) -> dict[str, Any]:
    """The config as plain values, with paths that work from any folder."""
    plain = yaml.safe_load(parser.dump(config, skip_unset=False, format="yaml"))
    for key in "ckpt_path", "weights":
        plain.pop(key, None)
    data = plain["data"].get("init_args", {})
    for key in "source", "arrays", "probabilities":
        if isinstance(value := data.get(key), str) and value not in NAMED and Path(value).exists():
            data[key] = str(Path(value).absolute())
    return plain
