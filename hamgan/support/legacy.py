"""Every shim for programs and files that were written against an earlier release.

Nothing else in hamgan needs to be read with those in mind. It does not import torch, since the
command line uses it before that.
"""

import inspect
import json
import re
import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.machinery import ModuleSpec
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import hamgan
from hamgan.support.errors import warn
from hamgan.support.shipped import CONFIGS, PARTS, REVISION

# Modules that have moved. A config or a checkpoint may name a class by its module.

_MOVED = {
    "hamgan.data.bilinear": "hamgan.paper.bilinear_data",
    "hamgan.data.gan": "hamgan.gan.data",
    "hamgan.data.gaussian": "hamgan.paper.gaussian_data",
    "hamgan.data.spec": "hamgan.sources.spec",
    "hamgan.data.tables": "hamgan.tables",
    "hamgan.data.tables.module": "hamgan.tables.data",
    "hamgan.games.bilinear": "hamgan.paper.bilinear",
    "hamgan.games.gan": "hamgan.gan.game",
    "hamgan.games.gaussian": "hamgan.paper.gaussian",
    "hamgan.games.losses": "hamgan.gan.losses",
    "hamgan.games.table_gan": "hamgan.tables.game",
    "hamgan.methods.rule": "hamgan.solver.rule",
    "hamgan.methods.schedules": "hamgan.solver.schedules",
    "hamgan.monitors.quality": "hamgan.gan.quality",
    "hamgan.runs.exporting": "hamgan.sampling.exporting",
    "hamgan.runs.generator": "hamgan.sampling.samples",
    "hamgan.runs.samples": "hamgan.sampling.samples",
    "hamgan.runs.table_samples": "hamgan.tables.samples",
}


class MovedModules:
    """An import finder and loader that gives the new module for an old name."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty one, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


# Attributes that have been renamed, and new names that an old subclass may use for its own ends.


def alias(path: str) -> Any:
    """A property that reads and writes the attribute at this dotted path."""
    owner, _, name = path.rpartition(".")

    def write(self: object, value: object) -> None:
        setattr(attrgetter(owner)(self) if owner else self, name, value)

    return property(attrgetter(path), write, doc=f"Another name for `{path}`.")


class FieldAttributes:
    """A field's record of a step is now its `step`."""

    cost, losses, reached = alias("step.cost"), alias("step.losses"), alias("step.reached")
    buffers, advanced = alias("step.buffers"), alias("step.new_buffers")
    loss_state = alias("step.loss_state")


class overridable:
    """A property that gives way to an attribute of the same name."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type) -> Any:
        return self if instance is None else self.compute(instance)


def set_unless_taken(owner: object, **attributes: object) -> None:
    for name, value in attributes.items():
        if not hasattr(owner, name):
            setattr(owner, name, value)


def unhide_layer(game: object, name: str, value: object) -> None:
    """The hook `project` would hide a layer of that name, which nn.Module looks up last."""
    if name == "project" and hasattr(value, "forward"):
        vars(game)[name] = value


def overrides_project(game: Any, base: Any) -> bool:
    """Whether `project` is the hook, and not a layer or a helper with other arguments."""
    project = game.project
    if getattr(project, "__func__", None) is base.project or not inspect.isroutine(project):
        return False
    return len(inspect.signature(project).parameters) == 1


def first_projection(project: Callable[[Any], Any], parameters: dict[str, Any]) -> Any:
    """What `project` returns; NotImplemented if it proves to be a helper with another purpose."""
    try:
        return project(parameters)
    except (TypeError, AttributeError) as error:
        if next(iter(inspect.signature(project).parameters)).startswith("param"):
            raise
        warn(
            f"project() is not used as a constraint, as it cannot take a dict of parameters "
            f"({error}). If it is meant for something else, rename it."
        )
        return NotImplemented


def overrides_extra_losses(gan: Any, base: Any) -> bool:
    """Whether `extra_losses` is the hook, and not a helper that takes fewer arguments."""
    hook = getattr(gan.extra_losses, "__func__", gan.extra_losses)
    if hook is base.extra_losses or not inspect.isfunction(hook):
        return False
    code = inspect.unwrap(hook).__code__
    takes = code.co_argcount - inspect.ismethod(gan.extra_losses)
    return takes >= 3 or bool(code.co_flags & inspect.CO_VARARGS)


# Checkpoints that do not name their game's class.


def game_without_config(checkpoint: dict[str, Any]) -> Any:
    """Return a new TableGAN or GaussianGAN if the checkpoint's keys are theirs, or else None."""
    saved, weights = checkpoint["hamgan"], checkpoint["state_dict"]
    if sizes := saved.get("table", {}).get("generator"):
        return hamgan.TableGAN(hamgan.MLPGenerator(**sizes))
    if "generator" in weights and "latent_dim" not in saved:
        has_bias = len(weights["discriminator"]) == 3
        return hamgan.GaussianGAN("saturating" if has_bias else "wasserstein")
    return None


# Runs from before the reader of images had a version.


def with_reader_version(config: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's config, set to read a folder's layout and values as its run did."""
    data = config.get("data", {})
    arguments = data.get("init_args")
    if not (str(data.get("class_path")).endswith(".GANDataModule") and isinstance(arguments, dict)):
        return config
    return config | {"data": data | {"init_args": {"reader_version": 1} | arguments}}


# Checkpoints of format 1.


def identity_of_run(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """In format 1, Lightning's key for the data module's state is the only record of its class."""
    keys = [k for k, part in checkpoint.items() if isinstance(part, dict) and "fingerprint" in part]
    return ({"data module": keys[0]} if keys else {}) | checkpoint["hamgan"]["identity"]


def migrate_optimizer_state(checkpoint: dict[str, Any], optimizer: Any, layout: Any) -> None:
    """Format 1 gave Adam, AdamW and RMSprop one flat tensor for each player."""
    from torch.optim import Adam, AdamW, RMSprop

    was_flat = checkpoint["hamgan"]["format"] == 1 and type(optimizer) in (Adam, AdamW, RMSprop)
    if not (was_flat and layout.are_players(optimizer.param_groups)):
        return
    (saved,) = checkpoint["optimizer_states"]
    flat, saved["state"] = saved["state"], {}
    for player, (group, span) in enumerate(zip(saved["param_groups"], layout.spans, strict=True)):
        group["params"] = list(range(span.start, span.stop))
        for key, value in flat.get(player, {}).items():
            parts = value.split(layout.sizes[span]) if value.ndim else None
            for n, k in enumerate(group["params"]):
                own = value if parts is None else parts[n].view(layout.parameters[k].shape)
                saved["state"].setdefault(k, {})[key] = own.clone()


# Shipped configs that have changed.

#: The method's class, or an argument of Consensus or RMSprop that their successors lack.
_OF_ANOTHER_METHOD = re.compile(
    r"method(\.class_path|\.(\w+\.)*(weight|estimator|one_sided|every|momentum|alpha|centered))?"
)
#: The class of a network or of the optimiser, or an argument of a DCGAN or of Adam that their
#: successors in `images` lack.
_OF_OTHER_PARTS = re.compile(
    r"(model\.(generator|discriminator)|method\.optimizer)"
    r"(\.(?!(width|betas|eps|weight_decay|warmup_steps|\w*precondition_\w+)$).+)?"
)


def earlier_config(path: Path, revision: int) -> Path:
    """A shipped config as it was at that revision. Any other file is itself."""
    kept = (PARTS / f"revision_{each}" / path.name for each in range(revision, REVISION))
    return next((file for file in kept if path.parent == CONFIGS and file.exists()), path)


def with_table_types(config: dict[str, Any] | None, part: dict[str, Any]) -> dict[str, Any] | None:
    """A table of format 1 left cells unparsed in which a typo would now stop its run."""
    schema = (part.get("table") or {}).get("schema", {})
    if config is None or schema.get("format") != 1:
        return config
    types = {
        column["name"]: column["kind"]
        for column in json.loads(schema["json"])["columns"]
        if column["type"] == "fresh" or "".join(column.get("names", [])[:1])[:1].isdigit()
    }
    options = config["data"].get("init_args", {})
    options = options | {"types": types | (options.get("types") or {}) or options.get("types")}
    return config | {"data": config["data"] | {"init_args": options}}


def was_plain_table_run(part: dict[str, Any]) -> bool:
    """`table` was a plain GAN in the first release, and such a run keeps its own config."""
    return part.get("name") == "table" and "table" not in part


def with_first_method(path: Path, read: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
    """The config, with the game and the method of its first revision.

    `mnist` and `images` began with consensus. Their R1 penalty belongs to their present method, so
    whoever chooses a method gets the game without it.
    """
    first, second = (read(earlier_config(path, revision)) for revision in (1, 2))
    return second | {key: first[key] for key in ("model", "method") if key in first}


def config_for_options(
    path: Path,
    options: Iterable[str],
    configs: Iterable[dict[str, Any]],
    read: Callable[[Path], dict[str, Any]],
) -> tuple[dict[str, Any], str] | None:
    """The earlier form of a shipped config that these overrides were written for, and a notice."""
    keys = [option[2:].partition("=")[0] for option in options if option.startswith("--")]
    keys += [key for config in configs for key in _dotted_keys(config)]
    keys = [key.replace(".init_args", "") for key in keys]
    if earlier_config(path, 1) != path and any(map(_OF_ANOTHER_METHOD.fullmatch, keys)):
        return with_first_method(path, read), (
            f"Your options choose a method, so `{path.stem}` starts from DCGANs and Consensus "
            "under RMSprop, without its R1 penalty."
        )
    if earlier_config(path, 2) != path and any(map(_OF_OTHER_PARTS.fullmatch, keys)):
        return read(earlier_config(path, 2)), (
            f"Your options choose a network or an optimiser, so `{path.stem}` starts from DCGANs "
            "that take turns under Adam, with 32 latents and no augmentation."
        )
    return None


def _dotted_keys(config: dict[str, Any]) -> Iterable[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in _dotted_keys(value))
        else:
            yield str(key)
