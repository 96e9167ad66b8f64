"""`mnist` and `images` train by Adam with R1, and began with consensus. Commands for both work.

The penalty belongs to their method. So whoever chooses a method gets the game without it.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hamgan.runs.config_file import read_config
from hamgan.support.shipped import earlier_config

#: The method's class, or an argument of Consensus or RMSprop that their successors lack.
_OF_ANOTHER_METHOD = re.compile(
    r"method(\.class_path|\.(\w+\.)*(weight|estimator|one_sided|every|momentum|alpha|centered))?"
)


def with_first_method(path: Path) -> dict[str, Any]:
    """The config, with the game and the method of its first revision."""
    if (first := earlier_config(path, 1)) == path:
        return read_config(path)
    was = read_config(first)
    return read_config(path) | {"model": was["model"], "method": was["method"]}


def asks_for_another_method(options: Iterable[str], configs: Iterable[dict[str, Any]]) -> bool:
    keys = [option[2:].partition("=")[0] for option in options if option.startswith("--")]
    keys += [key for config in configs for key in _keys(config)]
    return any(map(_OF_ANOTHER_METHOD.fullmatch, keys))


def _keys(config: dict[str, Any]) -> Iterable[str]:
    for key, value in config.items():
        yield from (f"{key}.{k}" for k in _keys(value)) if isinstance(value, dict) else [str(key)]
