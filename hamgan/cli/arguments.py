"""Prepares a command line for LightningCLI: configs by name, and a checkpoint's own config.

Only a checkpoint makes it import torch, so a typo is reported at once.
"""

import itertools
import json
import logging
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hamgan.cli.run_help import SHORT_HELP
from hamgan.runs.config.file import (
    FILE_OPTIONS,
    find_config,
    load_yaml,
    number,
    read_config,
    with_player_optimizers,
)
from hamgan.support import legacy
from hamgan.support.errors import InputError, nearest
from hamgan.support.files import as_path, check_is_checkpoint_file
from hamgan.support.shipped import REVISION, shipped_configs

log = logging.getLogger("hamgan")

#: Options that take a list of names, which people also type as `a,b` or `a b`.
_NAMES = ("--data.columns", "--quality.extra")
#: The keys at the top of a config, which are also the first parts of options.
SECTIONS = (
    *("model", "data", "method", "monitor", "quality", "diagnostics", "checkpoint", "trainer"),
    *("seed_everything", "config", "print_config", "print_shtab", "help", *FILE_OPTIONS),
)


@dataclass
class Arguments:
    """A command line, with each config read in place.

    Attributes:
        words: The arguments that are left for the parser.
        name: The name of the run's folder.
        ckpt_path: The path of the checkpoint to resume from.
        checkpoint: The contents of that checkpoint, or of the one that --weights names.
        stored: The config that is stored in the checkpoint.
        revision: The revision of the shipped configs when the run began.
        typed: The command line as it came.
        own_text: All that the user gave, with their configs, and nothing from a checkpoint.
        network_weights: The file that a network starts from, by the network's name.
    """

    words: list[str] = field(default_factory=list)
    name: str = "run"
    ckpt_path: Path | None = None
    checkpoint: dict[str, Any] | None = None
    stored: dict[str, Any] | None = None
    revision: int = REVISION
    typed: list[str] = field(default_factory=list)
    own_text: str = ""
    network_weights: dict[str, str] = field(default_factory=dict)


def prepare(words: list[str]) -> Arguments:
    prepared, names, paths = Arguments(typed=words), [], {}
    indices: dict[Path, int] = {}  # where each config's text is among the words
    rest = iter(_with_lists([part for word in words for part in _split(word)]))
    for word in rest:
        if word in ("--config", "-c"):
            path = find_config(_value_of(word, rest))
            prepared.words += ["--config", _config_text(path)]
            indices[path] = len(prepared.words) - 1
            names.append(path.stem if path.stem != "config" else "run")
        elif word in ("--ckpt_path", "--weights"):
            paths[word] = as_path(_value_of(word, rest))
        elif word in ("--generator_weights", "--discriminator_weights"):
            prepared.network_weights[word[2:].removesuffix("_weights")] = _value_of(word, rest)
        elif word == "--help-all":
            prepared.words.append("--help")
        else:
            _check_option(word)
            value = number(word)
            prepared.words.append(str(value) if isinstance(value, int) else word)
    if "--ckpt_path" in paths and (len(paths) > 1 or prepared.network_weights):
        other = next((f"--{name}_weights" for name in prepared.network_weights), "--weights")
        raise InputError(f"Give --ckpt_path to resume, or {other} to start anew, but not both.")
    if not paths and not prepared.words:
        raise InputError("There is nothing to run. Give --config NAME; `hamgan list` has some.")
    prepared.ckpt_path = paths.get("--ckpt_path")
    _suit_to_options(prepared, indices)
    prepared.own_text = _with_named_files(" ".join(prepared.words))
    for path in paths.values():
        _add_checkpoint(prepared, path, indices)
        if prepared.stored is not None and prepared.checkpoint is not None:
            names.insert(0, str(prepared.checkpoint["hamgan"].get("name", "run")))
        elif not names and "--model" not in words:
            raise InputError(
                f"{path} was saved from Python and holds no config. Give --config too."
            )
    prepared.name = re.sub(r"[^\w-]", "_", names[0]) if names else "run"
    return prepared


def _with_named_files(text: str) -> str:
    """The parser also reads a section from a file, as in --model model.yaml."""
    named = filter(
        os.path.isfile, re.findall(r"""(?<![^\s"'=])[^\s"'=]+\.(?:ya?ml|json)\b""", text)
    )
    return " ".join([text, *(Path(name).read_text("utf-8", "replace") for name in named)])


def _suit_to_options(prepared: Arguments, indices: dict[Path, int]) -> None:
    for path, index in indices.items():
        others = (json.loads(prepared.words[k]) for k in indices.values() if k != index)
        if earlier := legacy.config_for_options(path, prepared.words, others, read_config):
            prepared.words[index] = _as_text(earlier[0])
            log.info(earlier[1])


def _add_checkpoint(prepared: Arguments, path: Path, indices: dict[Path, int]) -> None:
    check_is_checkpoint_file(path)
    from hamgan.runs.checkpoint_file import read_checkpoint
    from hamgan.runs.resume import stored_config

    prepared.checkpoint = read_checkpoint(path)
    part, shipped = prepared.checkpoint["hamgan"], shipped_configs()
    # A run resumes under the shipped config that it began with, and weights need its networks,
    # which the first two revisions share.
    prepared.revision = max(part.get("revision", 1), 1 if prepared.ckpt_path else 2)
    for config, index in indices.items():
        earlier = legacy.earlier_config(config, prepared.revision)
        is_replaced = prepared.words[index] != _config_text(config)  # to suit the options
        if earlier != config and (prepared.revision == 1 or not is_replaced):
            prepared.words[index] = _config_text(earlier)
    is_plain = shipped["table"] in indices and legacy.was_plain_table_run(part)
    if is_plain:
        del prepared.words[indices[shipped["table"]] - 1 : indices[shipped["table"]] + 1]
    if is_plain or prepared.ckpt_path or not indices:
        prepared.stored = stored_config(prepared.checkpoint)
    if prepared.ckpt_path:
        prepared.stored = legacy.with_table_types(prepared.stored, part)
    elif prepared.stored is not None:  # a new run reads its data as today's release does
        prepared.stored["data"].get("init_args", {}).pop("reader_version", None)
    if prepared.stored is not None:  # first, so that all that the user gives overrides it
        prepared.words[:0] = ["--config", _as_text(prepared.stored)]


def _config_text(path: Path) -> str:
    config = read_config(path)
    if "methods" in config or "experiments" in config:
        raise InputError(f"{path} is a comparison. Run it with `hamgan compare`.")
    for key in config:
        if str(key).partition(".")[0] not in SECTIONS:
            hint = nearest(key, SECTIONS) or f"Its sections are {', '.join(SECTIONS[:9])}."
            raise InputError(f"{path}: there is no option {key}. {hint}".strip())
    return _as_text(with_player_optimizers(config))


def _check_option(word: str) -> None:
    """Check an option's section, which may be abbreviated. The rest depends on the classes."""
    head = re.match(r"--(\w+)", word)
    if head and not any(section.startswith(head[1]) for section in SECTIONS):
        option = word.partition("=")[0]
        usual = re.findall(r"--[\w.]+", SHORT_HELP["fit"])
        inside = [each for each in usual if each.endswith(f".{head[1]}")]
        hint = f"Did you mean {inside[0]}? " if inside else nearest(option, usual)
        raise InputError(f"there is no option {option}. {hint}See `hamgan fit --help`.")


def _as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)  # YAML cannot read JSON's escape for an emoji


def _with_lists(words: list[str]) -> list[str]:
    words = list(words)
    for k, word in enumerate(words):
        given = list(itertools.takewhile(lambda each: each[:1] != "-", words[k + 1 :]))
        if word in _NAMES and given and given[0] != "null" and given[0][:1] not in "[{":
            names = [name.strip() for each in given for name in each.split(",") if name.strip()]
            words[k + 1 : k + 1 + len(given)] = [_as_text(names)]
        elif word.endswith(".optimizer") and given and given[0].startswith("["):
            words[k + 1] = _as_text(with_player_optimizers(load_yaml(given[0], word), word[2:]))
    return words


def _split(word: str) -> list[str]:
    """Split --key=value into two words, if the value is one that `prepare` looks at."""
    key, equals, value = word.partition("=")
    is_integer = isinstance(number(value), int)
    looked_at = is_integer or key in ("--config", "--method.optimizer", *_NAMES)
    looked_at |= key[2:] in FILE_OPTIONS
    return [key, value] if equals and word.startswith("--") and looked_at else [word]


def _value_of(flag: str, rest: Iterator[str]) -> str:
    value = next(rest, None)
    if value is None or value.startswith("--"):
        raise InputError(f"{flag} needs a value after it.")
    return value
