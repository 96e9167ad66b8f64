"""Reads a comparison config."""

import logging
from pathlib import Path
from typing import Any

from hamgan.compare.grid import as_spec, expand, merged
from hamgan.compare.plan import Budget, Experiment, Setting
from hamgan.runs.config.builder import MONITORS
from hamgan.runs.config.file import find_config, read_config
from hamgan.support import legacy, limits
from hamgan.support.errors import InputError, check_count, check_positive, nearest

log = logging.getLogger("hamgan")

_UNITS = ("steps", "gradients", "seconds")
_SECTIONS = ("model", "data", "trainer", *MONITORS)
_KEYS = (
    "base",
    "name",
    "methods",
    "seeds",
    "tuning_seeds",
    "metric",
    "points",
    *_UNITS,
    *_SECTIONS,
)
_TRAINER_KEYS = ("precision", "accelerator", "callbacks", "deterministic")
_FIRST_TUNING_SEED = 1000


def read_comparison(
    path: Path, overrides: dict[str, Any], inside: tuple[Path, ...] = ()
) -> list[Experiment]:
    """Read a file's experiments. `overrides` has the seeds or the budget from the command line."""
    config = read_config(path)
    if "experiments" not in config:
        return [_experiment(config, path, overrides)]
    _check_keys(config, ("experiments",), str(path))
    names = config["experiments"]
    if not isinstance(names, list) or not names or path.resolve() in inside:
        raise InputError(f"experiments in {path} must list other comparison configs.")
    experiments: dict[str, Experiment] = {}
    for name in names:
        inner = find_config(str(name), beside=path.parent)
        for experiment in read_comparison(inner, overrides, (*inside, path.resolve())):
            if experiments.setdefault(experiment.name, experiment) is not experiment:
                raise InputError(f"Two experiments are called {experiment.name}. Give one a name.")
    return list(experiments.values())


def _experiment(config: dict[str, Any], path: Path, overrides: dict[str, Any]) -> Experiment:
    entries = config.get("methods")
    if not isinstance(entries, dict) or not entries:
        raise InputError(
            f"{path} is no comparison: it needs `methods`, with a label for each method. "
            "A config with one `method` is for `hamgan fit`, or can be a comparison's `base`."
        )
    _check_keys(config, _KEYS, str(path))
    seeds = _seeds(overrides.get("seeds", config.get("seeds", 10)), "seeds", 0)
    first = max(_FIRST_TUNING_SEED, max(seeds) + 1)
    tuning = _seeds(config.get("tuning_seeds", min(3, len(seeds))), "tuning_seeds", first)
    check_count("points", points := config.get("points", 40))
    base = {}
    if "base" in config:
        base = legacy.with_first_method(find_config(str(config["base"]), path.parent), read_config)
    base_steps = (base.get("trainer") or {}).get("max_steps")
    base = {key: base[key] for key in _SECTIONS if base.get(key) is not None}
    base["trainer"] = {k: v for k, v in base.get("trainer", {}).items() if k in _TRAINER_KEYS}
    shared = {key: config[key] for key in _SECTIONS if key in config}
    methods, runs = {}, 0
    for label, entry in entries.items():
        if not (isinstance(entry, dict) and "method" in entry):
            entry = {"method": entry}
        _check_keys(entry, ("method", *_UNITS, *_SECTIONS), f"The method {label}")
        budget = _budget([overrides, entry, config, {"steps": base_steps}], points, label)
        own = merged(shared, {k: v for k, v in entry.items() if k not in _UNITS})
        _check_keys(own.get("trainer", {}), _TRAINER_KEYS, "A comparison's trainer")
        grid = expand(base, own, most=(limits.GRID_RUNS - runs) // len(tuning))
        if (runs := runs + len(seeds) + len(grid) * len(tuning)) > limits.GRID_RUNS:
            raise InputError(f"{path} asks for over {limits.GRID_RUNS:,} runs. Use fewer seeds.")
        methods[str(label)] = [Setting(_complete(c), budget, varied) for c, varied in grid]
    if (both := set(seeds) & set(tuning)) and any(len(grid) > 1 for grid in methods.values()):
        log.warning(
            f"Seed {min(both)} is among both seeds and tuning_seeds, which flatters the settings "
            "that are chosen. Give lists that share no seed."
        )
    metrics = config.get("metric", [])
    metrics = [str(metric) for metric in (metrics if isinstance(metrics, list) else [metrics])]
    return Experiment(str(config.get("name", path.stem)), methods, seeds, tuning, metrics)


def _complete(config: dict[str, Any]) -> dict[str, Any]:
    config["data"] = config.get("data") or "hamgan.NoData"
    for key in "model", "data", "method":
        spec = config[key] = as_spec(config.get(key))
        if not (isinstance(spec, dict) and "class_path" in spec):
            raise InputError(f"The comparison names no {key}. Give its class_path.")
    data = config["data"].get("init_args")
    if isinstance(data, dict) and data.get("num_workers"):
        data["num_workers"] = 0  # the cores go to seeds instead
    return config


def _budget(sections: list[dict[str, Any]], points: int, label: str) -> Budget:
    """Return the budget of the first section that has one."""
    for section in sections:
        units: Any = [unit for unit in _UNITS if section.get(unit) is not None]
        if len(units) > 1:
            raise InputError(f"{label} has a budget in both {' and '.join(units)}. Keep one.")
        for unit in units:
            (check_positive if unit == "seconds" else check_count)(unit, section[unit])
            return Budget(unit, section[unit], points)
    raise InputError(f"{label} has no budget. Give steps, gradients or seconds.")


def _seeds(given: Any, name: str, first: int) -> list[int]:
    if not isinstance(given, list):
        check_count(name, given)
        if given > limits.GRID_RUNS:
            raise InputError(f"{name} is {given:,}; the limit is {limits.GRID_RUNS:,}.")
        return list(range(first, first + given))
    for seed in given:
        check_count(f"Each of {name}", seed, least=0)
    if not given or len(set(given)) < len(given) or max(given) >= 2**32:
        raise InputError(f"{name} must be a count, or a list of different seeds below 2^32.")
    return given


def _check_keys(config: Any, known: tuple[str, ...], where: str) -> None:
    if not isinstance(config, dict):
        raise InputError(f"{where} must hold `key: value` lines.")
    for key in config:
        if key not in known:
            hint = nearest(key, known).strip() or f"It takes {', '.join(known)}."
            raise InputError(f"{where} has the unknown key {key}. {hint}")
