"""Builds one seed of a setting, just as `hamgan fit --seed_everything SEED` would."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import lightning as L
from lightning.pytorch.cli import LightningArgumentParser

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
        check_precision(precision := options.get("precision", "32-true"))
        adapt(built["model"], built["data"], precision)
        built["diagnostics"].verdict = False  # a comparison has no closing lines for a run
        monitors = [built[key] for key in MONITORS]
        return SeedRun(built["model"], built["data"], built["method"], monitors, options)


@functools.cache
def _parser() -> LightningArgumentParser:
    return run_parser()
