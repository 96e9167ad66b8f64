"""Builds one seed of a setting, just as `hamgan fit --seed_everything SEED` would."""

import functools
import json
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import lightning as L
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.plugins import DoublePrecision

from hamgan.compare.plan import Setting
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game, adapt
from hamgan.games.trainer_support import check_precision
from hamgan.methods.base import Method
from hamgan.monitors.base import Monitor
from hamgan.runs.config.builder import MONITORS, build, plain_config, run_parser


@dataclass
class SeedRun:
    game: Game
    data: GameDataModule
    method: Method
    monitors: list[Monitor]
    trainer_options: dict[str, Any]

    def set_up(self) -> None:
        """What a Trainer's `setup` hooks do, where there is no Trainer."""
        self.data.prepare_data()
        self.data.setup(stage="fit")
        for _ in (self.method, *self.monitors):  # Each adapts the game, which may draw each time.
            adapt(self.game, self.data, self._precision)

    def default_dtype(self) -> AbstractContextManager[Any]:
        """The context in which a Trainer runs the game's code."""
        is_double = str(self._precision).startswith("64")
        return DoublePrecision().forward_context() if is_double else nullcontext()

    @property
    def _precision(self) -> object:
        return self.trainer_options.get("precision", "32-true")


class Builder:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.parsed = _parser().parse_object(json.loads(json.dumps(setting.config)))
        self.config = plain_config(_parser(), self.parsed)

    def __reduce__(self) -> Any:
        return Builder, (self.setting,)

    def build(self, seed: int) -> SeedRun:
        L.seed_everything(seed, workers=True, verbose=False)
        built = build(_parser(), self.parsed)
        options = {key: value for key, value in dict(built["trainer"]).items() if value is not None}
        check_precision(options.get("precision", "32-true"))
        built["diagnostics"].verdict = False  # a comparison has no closing lines for a run
        monitors = [built[key] for key in MONITORS]
        return SeedRun(built["model"], built["data"], built["method"], monitors, options)


@functools.cache
def _parser() -> LightningArgumentParser:
    return run_parser()
