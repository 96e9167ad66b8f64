"""Prepares a command line for LightningCLI: configs by name, and a checkpoint's own config."""

import itertools
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.runs.config_file import find_config, number, read_config
from hamgan.runs.resume import stored_config
from hamgan.support.errors import InputError
from hamgan.support.shipped import shipped_configs

#: Options that take a list of names, which people also type as `a,b` or `a b`.
_NAMES = ("--data.columns", "--quality.extra")


@dataclass
class Arguments:
    """A command line, with each config read in place.

    Attributes:
        words: What is left for the parser.
        name: For the run's folder.
        ckpt_path: The checkpoint to go on from.
        checkpoint: That one, or the one that --weights names.
        stored: The config inside it.
    """

    words: list[str] = field(default_factory=list)
    name: str = "run"
    ckpt_path: Path | None = None
    checkpoint: dict[str, Any] | None = None
    stored: dict[str, Any] | None = None


def prepare(words: list[str]) -> Arguments:
    prepared, names, paths = Arguments(), [], {}
    table_at = None
    rest = iter(_with_lists([part for word in words for part in _split(word)]))
    for word in rest:
        if word in ("--config", "-c"):
            path = find_config(_value_of(word, rest))
            config = read_config(path)
            if "methods" in config or "experiments" in config:
                raise InputError(f"{path} is a comparison. Run it with `hamgan compare`.")
            prepared.words += ["--config", _as_text(config)]
            if path == shipped_configs()["table"]:
                table_at = len(prepared.words) - 2
            names.append(path.stem if path.stem != "config" else "run")
        elif word in ("--ckpt_path", "--weights"):
            paths[word] = Path(_value_of(word, rest)).expanduser()
        else:
            value = number(word)
            prepared.words.append(str(value) if isinstance(value, int) else word)
    if len(paths) > 1:
        raise InputError("Give --ckpt_path to resume, or --weights to start anew, but not both.")
    for path in paths.values():
        prepared.ckpt_path = paths.get("--ckpt_path")
        prepared.checkpoint = read_checkpoint(path)
        part = prepared.checkpoint["hamgan"]
        if table_at is not None and part.get("name") == "table" and "table" not in part:
            # `table` was a plain GAN in the first release, and such a run keeps its own config.
            del prepared.words[table_at : table_at + 2]
            prepared.stored = stored_config(prepared.checkpoint)
        elif prepared.ckpt_path or not names:
            prepared.stored = stored_config(prepared.checkpoint)
        if prepared.stored is not None:  # first, so that all that the user gives overrides it
            prepared.words[:0] = ["--config", _as_text(prepared.stored)]
            names.insert(0, str(prepared.checkpoint["hamgan"].get("name", "run")))
        elif not names and "--model" not in words:
            raise InputError(
                f"{path} was saved from Python and holds no config. Give --config too."
            )
    prepared.name = re.sub(r"[^\w-]", "_", names[0]) if names else "run"
    return prepared


def _as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)  # YAML cannot read JSON's escape for an emoji


def _with_lists(words: list[str]) -> list[str]:
    words = list(words)
    for k, word in enumerate(words):
        given = list(itertools.takewhile(lambda each: each[:1] != "-", words[k + 1 :]))
        if word in _NAMES and given and given[0] != "null" and given[0][:1] not in "[{":
            names = [name.strip() for each in given for name in each.split(",") if name.strip()]
            words[k + 1 : k + 1 + len(given)] = [_as_text(names)]
    return words


def _split(word: str) -> list[str]:
    """--key=value as two words, where the value is one that `prepare` looks at."""
    key, equals, value = word.partition("=")
    looked_at = key in ("--config", "--ckpt_path", "--weights", *_NAMES) or isinstance(
        number(value), int
    )
    return [key, value] if equals and word.startswith("--") and looked_at else [word]


def _value_of(flag: str, rest: Any) -> str:
    value = next(rest, None)
    if value is None or value.startswith("--"):
        raise InputError(f"{flag} needs a value after it.")
    return value
