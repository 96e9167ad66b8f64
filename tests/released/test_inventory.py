"""Every pinned release's commands, flags, config names and dotted paths are still accepted."""

import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import hamgan
from tests.released import inventory

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/commands.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_every_command_takes_the_flags_that_it_took(release, command):
    commands = json.loads((release / "commands.json").read_text())
    del commands["configs"]
    for name, before in commands.items():
        now = inventory.flags(name)
        assert not before.keys() - now.keys(), name
        for flag, choices in before.items():
            assert not now[flag] or set(choices) <= set(now[flag]), (name, flag)


def test_every_shipped_config_is_still_listed(release, command):
    names = json.loads((release / "commands.json").read_text())["configs"]
    lines = command("list --all").out.splitlines()
    assert not set(names) - {line.split()[0] for line in lines if line}


def test_every_dotted_path_still_imports(release):
    for path, public in json.loads((release / "modules.json").read_text()).items():
        module, _, name = path.rpartition(".")
        found = getattr(import_module(module), name)
        assert public is None or found is reduce(getattr, public.split(".")[1:], hamgan), path
