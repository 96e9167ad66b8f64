"""Builds one seed of a setting, just as `hamgan fit --seed_everything SEED` would."""

import functools
import hashlib
import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import lightning as L

import hamgan
from hamgan.compare.plan import Setting
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game, adapt
from hamgan.games.trainer_support import check_precision
from hamgan.methods.base import Method
from hamgan.monitors.base import Monitor
from hamgan.runs.builder import MONITORS, build, parts_parser, plain_config
from hamgan.support.formats import RESULTS_FORMAT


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

    def key(self, data_fingerprint: str) -> str:
        """Differs whenever the results could: with the config, the data, or a user's own code."""
        text = json.dumps(self.config, sort_keys=True)
        budget = asdict(self.setting.budget)
        digest = hashlib.sha256(
            repr((RESULTS_FORMAT, hamgan.__version__, text, budget, data_fingerprint)).encode()
        )
        for path in _own_files(self.config):
            digest.update(path.read_bytes())
        return digest.hexdigest()[:20]


@functools.cache
def _parser() -> Any:
    return parts_parser()


def _own_files(value: Any) -> list[Path]:
    """The source files of the classes and functions that a config names, other than libraries'."""
    if isinstance(value, dict | list):
        inner = value.values() if isinstance(value, dict) else value
        return [path for each in inner for path in _own_files(each)]
    module = value.rpartition(".")[0] if isinstance(value, str) else ""
    file = getattr(sys.modules.get(module), "__file__", None)
    is_library = module.partition(".")[0] in ("hamgan", "torch", "lightning")
    return [] if file is None or is_library else [Path(file)]
