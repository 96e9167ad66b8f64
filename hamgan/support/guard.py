"""Decides what a config may import and call.

A config can spell a name in many ways: as YAML inside a string, in another file, in `dict_kwargs`.
So the guard does not read configs. It stands in the parser, where a name becomes an object.
"""

import dataclasses
import functools
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import chdir, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from hamgan.support import trust, working_folder
from hamgan.support.errors import InputError

#: A part of a run is of one of these classes. They are named, as most are in higher layers.
_KINDS = (
    "torch.nn:Module",
    "torch.utils.data:Dataset",
    "torch.optim:Optimizer",
    "torch.optim.lr_scheduler:LRScheduler",
    "hamgan:Source",
    "lightning:Callback",
    "lightning:LightningDataModule",
    "lightning.pytorch.accelerators:Accelerator",
    "lightning.pytorch.loggers:Logger",
    "lightning.pytorch.plugins:ClusterEnvironment",
    "lightning.pytorch.profilers:Profiler",
    "lightning.pytorch.strategies:Strategy",
)
_LIBRARIES = "hamgan", "torch", "lightning"
#: Any checkpoint may name the parts that are defined here. Other loggers send data away.
_STOCK_CLASSES = (
    *("hamgan.", "torch.nn.", "torch.optim.", "torch.utils.data.dataset."),
    *("lightning.pytorch.loggers.tensorboard.", "lightning.pytorch.loggers.csv_logs."),
    *("lightning.pytorch.callbacks.", "lightning.pytorch.profilers."),
    *("lightning.pytorch.accelerators.", "lightning.pytorch.strategies."),
    *("lightning.pytorch.plugins.", "lightning.fabric.plugins."),
)
#: And the functions of tensors that are defined here.
_STOCK_FUNCTIONS = (
    *("torch.nn.functional", "torch.nn.init", "torch.functional"),
    *("torch._C._nn", "torch._C._special", "torch._C._linalg", "torch._C._fft"),
    *("hamgan.gan.losses", "hamgan.projections"),
)
#: Importing these runs no program.
_STOCK_MODULES = (
    *("hamgan.", "torch.nn.", "torch.optim.", "torch.utils.data."),
    *("lightning.pytorch.", "lightning.fabric."),
)

_current: ContextVar["_Guard | None"] = ContextVar("guard", default=None)


class _Refusal(BaseException):
    """Carries an InputError through the parser, which answers any Exception with another try."""


@dataclasses.dataclass
class _Guard:
    is_given: Callable[[str], bool]
    predates_trust: Callable[[], bool] = lambda: False
    agreed: set[str] = dataclasses.field(default_factory=set)
    folder: str = dataclasses.field(default_factory=os.getcwd)

    def admit(self, name: str, is_called: bool) -> None:
        """`is_called` tells that the config has arguments for it, as for a `class_path`."""
        if _is_stock(name, is_called):
            return
        if (location := working_folder.location_of(name)) is None:
            return  # the parser will find no such module, and may take the name for text
        use = f"{name}()" if is_called else name
        if not (self.is_given(name) or trust.is_remembered(use, location)):
            self._check(name, location, is_called)
        working_folder.allow(name)
        # A stored config has the name under which the parser writes the object.
        for alias in {name, *_written_name(_found(name))}:
            trust.remember(f"{alias}()" if is_called else alias, location)

    def _check(self, name: str, location: str, is_called: bool) -> None:
        package, module = name.partition(".")[0], name.rpartition(".")[0]
        has_run = module in sys.modules
        is_program = "__main__" in name and not has_run
        if package in sys.stdlib_module_names - {"__main__"} or is_program:
            raise _no_part(name)
        is_installed = package in _LIBRARIES or "-packages" in location
        if has_run and not _is_part(name, is_called):
            raise _no_part(name)
        if (is_installed or not has_run) and location not in self.agreed:
            trust.ask_for_trust(name, location, self.predates_trust())
            self.agreed.add(location)
        working_folder.allow(name)
        if not _is_part(name, is_called):
            raise _no_part(name)


@contextmanager
def own_config() -> Iterator[None]:
    """While the user's config is parsed: it may name anything, and that is trusted from now on."""
    with nullcontext() if _current.get() else _guarded_by(_Guard(lambda _: True)):
        yield


@contextmanager
def checkpoint_config(
    predates_trust: Callable[[], bool], given: Collection[str] = ()
) -> Iterator[None]:
    """While a checkpoint's config is parsed and built. The user has typed the names in `given`."""
    with _guarded_by(_Guard(given.__contains__, predates_trust)):
        yield


@contextmanager
def _guarded_by(guard: _Guard) -> Iterator[None]:
    _hook_into_parser()
    token = _current.set(guard)
    try:
        yield
    except _Refusal as refusal:
        raise refusal.args[0] from None
    finally:
        _current.reset(token)


@functools.cache
def _hook_into_parser() -> None:
    """jsonargparse has no public hook: its own list of denied names is global and permanent."""
    parser = _parser_modules()

    def hook(module: Any, function: str, name_in: Callable[[Any], Any], is_called: bool) -> None:
        original = getattr(module, function)

        def guarded(value: Any, *more: Any, **options: Any) -> Any:
            if (guard := _current.get()) and _is_import_path(name := name_in(value)):
                try:
                    with chdir(guard.folder):  # the parser enters the folder of a file it reads
                        guard.admit(name, is_called)
                except InputError as error:
                    raise _Refusal(error) from None
            return original(value, *more, **options)

        setattr(module, function, guarded)

    def class_path(spec: Any) -> Any:
        return spec if isinstance(spec, str) else spec["class_path"]

    hook(parser.typehints, "import_object", lambda name: name, is_called=False)
    hook(parser.actions, "import_object", lambda name: name, is_called=False)  # for --model.help
    hook(parser.typehints, "adapt_class_type", class_path, is_called=True)
    # This one is for an argument that takes a whole module.
    hook(parser.typehints, "check_import_path", lambda name: f"{name}.__name__", is_called=False)
    _read_only_config_files(parser.typehints)


def _read_only_config_files(parser: Any) -> None:
    """The parser takes any value for a config file, so a file named SGDA would replace SGDA."""
    parse, adapt = parser.parse_value_or_config, parser.adapt_subconfig_path

    def may_read(value: object) -> bool:
        return not _current.get() or str(value).lower().endswith((".yaml", ".yml", ".json"))

    def parse_value(value: Any, enable_path: bool = True, **options: Any) -> Any:
        return parse(value, enable_path and may_read(value), **options)

    def adapt_path(value: Any, *more: Any) -> Any:
        return adapt(value, *more) if may_read(value) else parser.not_a_subconfig_path

    parser.parse_value_or_config, parser.adapt_subconfig_path = parse_value, adapt_path


def _parser_modules() -> Any:
    from hamgan.support.private import parser_modules  # late, as it imports torch

    return parser_modules()


def _is_import_path(name: object) -> bool:
    return isinstance(name, str) and "." in name and all(map(str.isidentifier, name.split(".")))


def _is_stock(name: str, is_called: bool) -> bool:
    is_loaded = name.partition(".")[0] in _LIBRARIES and name.rpartition(".")[0] in sys.modules
    if not (is_loaded or name.startswith(_STOCK_MODULES)) or "__main__" in name:
        return False
    found = _found(name)
    home = str(getattr(found, "__module__", None))
    if inspect.isclass(found):
        writes_anywhere = home == "hamgan.runs.record"
        return f"{home}.".startswith(_STOCK_CLASSES) and _is_kind(found) and not writes_anywhere
    is_operation = home == "torch" and inspect.isbuiltin(found)
    return inspect.isroutine(found) and not is_called and (is_operation or home in _STOCK_FUNCTIONS)


def _is_part(name: str, is_called: bool) -> bool:
    """Whether it is a part of a run, or a function of that package which is only handed on."""
    found, package = _found(name), name.partition(".")[0]
    is_own = str(getattr(found, "__module__", "")).partition(".")[0] == package
    is_own &= package not in _LIBRARIES
    if inspect.isclass(found):
        return _is_kind(found) or (is_own and dataclasses.is_dataclass(found))
    return not is_called and (_is_kind(type(found)) or (is_own and inspect.isfunction(found)))


def _is_kind(found: type) -> bool:
    return any(issubclass(found, pkgutil.resolve_name(kind)) for kind in _KINDS)


def _found(name: str) -> Any:
    return _parser_modules().util.import_object(name, check_path=False)


def _written_name(found: object) -> list[str]:
    has_name = inspect.isclass(found) or inspect.isfunction(found)
    return [str(_parser_modules().util.get_import_path(found))] if has_name else []


def _no_part(name: str) -> trust.UntrustedError:
    return trust.UntrustedError(
        f"The checkpoint names {name}, which is no game, network, method or other part of a run. "
        "It will not be built. If you trust it, first run `hamgan check` on a config that names it."
    )
