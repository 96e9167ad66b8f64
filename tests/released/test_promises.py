"""Every pinned release's names, steps and checkpoints still hold."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import hamgan
from tests.released import cases

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_every_call_that_worked_still_binds(release):
    for path, before in json.loads((release / "names.json").read_text()).items():
        value = reduce(getattr, path.split(".")[1:], hamgan)
        is_hook = path.rpartition(".")[2].startswith("on_")  # Lightning calls these by position
        if before is None or (is_hook and inspect.isfunction(value)):
            continue
        now = cases.signature(value)
        named = [p for p in before if not p[1].startswith("VAR")]
        for place, (name, kind, default) in enumerate(named):
            (found,) = [p for p in now if p[0] == name or (name[0] == "_" and p is now[place])]
            assert kind == "KEYWORD_ONLY" or now[place] is found, (path, name)
            assert default in (None, found[2]), (path, name)
        required = [p for p in now if p[2] is None and not p[1].startswith("VAR")]
        assert len(required) <= sum(p[2] is None for p in before), path


@pytest.mark.parametrize("name", cases.RUNS)
def test_a_run_and_a_resumed_checkpoint_end_where_they_did(release, name):
    wanted = json.loads((release / "steps.json").read_text())[name]
    for checkpoint in None, release / f"{name}.ckpt":
        found = cases.outcome(cases.run(name, cases.STEPS, checkpoint))
        for key, value in wanted.items():
            # The networks' first weights are drawn in float32, whose last bit varies by machine.
            tolerance = 1e-10 if name in cases.SMALL_GAME else 1e-5
            assert found[key] == pytest.approx(value, rel=tolerance, abs=tolerance / 10), key
