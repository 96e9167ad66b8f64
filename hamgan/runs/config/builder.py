"""The sections of a run's config, and the parser that builds them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import lightning as L
import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

import hamgan
from hamgan.core.checks.first_pass import describe_failure
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.gan.quality import QualityMonitor
from hamgan.methods.base import Method
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.monitors.diagnostics import DiagnosticsMonitor
from hamgan.runs.config.file import FILE_OPTIONS, with_player_optimizers
from hamgan.runs.config.parse_errors import plain_message
from hamgan.sources.opening import NAMED
from hamgan.support.errors import InputError
from hamgan.support.guard import own_config

#: The sections that every run has a callback for, whatever `trainer.callbacks` holds.
MONITORS = {
    "monitor": ConvergenceMonitor,
    "quality": QualityMonitor,
    "diagnostics": DiagnosticsMonitor,
}
_BASES: dict[str, type] = {"model": Game, "data": GameDataModule}


class Parser(LightningArgumentParser):
    """Reports a wrong config as one InputError, where argparse would print its usage and exit."""

    def parse_args(self, args: Any = None, *more: Any, **options: Any) -> Any:
        _import_named(args)
        with own_config():
            return super().parse_args(args, *more, **options)

    def parse_object(self, config: Any, *more: Any, **options: Any) -> Any:
        _import_named(config)
        with own_config():
            return super().parse_object(with_player_optimizers(config), *more, **options)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        own = (cause for cause in _causes(ex) if isinstance(cause, InputError))
        raise next(own, InputError(plain_message(message))) from ex


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _import_named(given: object) -> None:
    """Import the public classes that are named, so that the parser knows their short names."""
    words = set(re.findall(r"\w+", repr(given)))
    # The help lists every class, and a file that an option names may hold any of them.
    everything = words & {"help", "h", "yaml", "yml", "json"}
    for name in hamgan.__all__:
        if everything or name in words:
            getattr(hamgan, name)


def run_parser(parser: LightningArgumentParser | None = None) -> LightningArgumentParser:
    """Add a run's game, data, method and monitors to a command's parser, or to a new one."""
    if parser is None:
        parser = Parser()
        parser.add_argument("--trainer.precision", type=str | int | None)
        parser.add_argument("--trainer.accelerator", type=str, default="auto")
        parser.add_argument("--trainer.deterministic", type=bool | None)
        parser.add_argument("--trainer.callbacks", type=list[L.Callback] | None)
    for key, base in _BASES.items():
        parser.add_lightning_class_args(base, key, subclass_mode=True, required=key == "model")
    parser.add_lightning_class_args(Method, "method", subclass_mode=True, required=False)
    for key, monitor in MONITORS.items():
        parser.add_lightning_class_args(monitor, key)
    return parser


def build_section(config: Any, key: str) -> Any:
    """Build the "model" or the "data" alone, so that the other's class need not be there."""
    (parser := Parser()).add_lightning_class_args(_BASES[key], key, subclass_mode=True)
    return build(parser, parser.parse_object(config))[key]


def build(parser: LightningArgumentParser, config: Namespace) -> Namespace:
    """Instantiate a parsed config. jsonargparse wraps what a constructor raises: unwrap it."""
    try:
        return parser.instantiate(config)
    except Exception as error:
        for cause in _causes(error):
            if isinstance(cause, InputError):
                raise cause from None
        raise InputError(f"Cannot build the config: {describe_failure(cause)}.") from error


def plain_config(parser: LightningArgumentParser, config: Namespace) -> dict[str, Any]:
    """Return the config as plain values, with paths that work from any folder."""
    plain = yaml.safe_load(parser.dump(config, skip_unset=False, format="yaml"))
    for key in FILE_OPTIONS:
        plain.pop(key, None)
    data = plain["data"].get("init_args", {})
    for key in "source", "arrays", "probabilities", "labels":
        if isinstance(value := data.get(key), str) and value not in NAMED and Path(value).exists():
            data[key] = str(Path(value).absolute())
    return plain
