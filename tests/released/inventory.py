"""What people type: a release's commands, flags, config names and dotted paths."""

import argparse
import inspect
import pkgutil
from contextlib import suppress
from importlib import import_module
from unittest import mock

import hamgan
from hamgan.cli import main

COMMANDS = "fit", "validate", "check", "compare", "sample", "export", "report", "list"
TAKE_A_RUNS_CONFIG = "fit", "validate", "check"
#: Flags with these parts come and go with the installed packages.
VARYING = ":", "completion", "shtab"
#: These are not public, but a config can give them to the trainer by their class_path.
FOR_THE_TRAINER = "Checkpoints", "RunLogger", "StepBar", "StepCost", "StopOnSignal"


def flags(command):
    """Each flag with its choices, from the parser that is asked to print the command's help."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        with suppress(SystemExit):
            main([command, "--help-all" if command in TAKE_A_RUNS_CONFIG else "--help"])
        parser = print_help.call_args.args[0]
    return {
        flag: list(action.choices or ())
        for flag, action in parser._option_string_actions.items()
        if not any(part in flag for part in VARYING)
    }


def command_line(source):
    configs = source / "configs"
    names = sorted(
        p.relative_to(configs).with_suffix("").as_posix() for p in configs.rglob("*.yaml")
    )
    shipped = [name for name in names if not name.startswith("parts/")]
    return {command: flags(command) for command in COMMANDS} | {"configs": shipped}


def module_paths():
    """Each dotted path, with the public name that it stands for, if it has one."""
    public = {
        getattr(module, name): f"{module.__name__}.{name}"
        for module in (hamgan, hamgan.metrics)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    found = {f"{value.__module__}.{value.__name__}": name for value, name in public.items()}
    for each in pkgutil.walk_packages(hamgan.__path__, "hamgan."):
        if each.name.endswith("__main__"):
            continue
        module = import_module(each.name)
        for name, value in inspect.getmembers(module, inspect.isclass):
            is_offered = name in getattr(module, "__all__", ()) and value in public
            if is_offered or (name in FOR_THE_TRAINER and value.__module__ == each.name):
                found[f"{each.name}.{name}"] = public.get(value)
    return dict(sorted(found.items()))
