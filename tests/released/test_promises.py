"""Every pinned release's names, steps and checkpoints still hold."""

import copy
import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import hamgan
from tests.gans import assert_same_state, fit, small_data, small_gan
from tests.released import cases

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
#: A release lacks the cases whose options came after it.
PINNED_RUNS = [
    (release, name)
    for release in RELEASES
    for name in json.loads((release / "steps.json").read_text())
]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


@each_release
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


@pytest.mark.parametrize(("release", "name"), PINNED_RUNS, ids=lambda each: Path(each).name)
def test_a_run_and_a_resumed_checkpoint_end_where_they_did(release, name):
    wanted = json.loads((release / "steps.json").read_text())[name]
    for checkpoint in None, release / f"{name}.ckpt":
        found = cases.outcome(cases.run(name, cases.STEPS, checkpoint))
        for key, value in wanted.items():
            # The networks' first weights are drawn in float32, whose last bit varies by machine.
            tolerance = 1e-10 if name in cases.SMALL_GAME else 1e-5
            assert found[key] == pytest.approx(value, rel=tolerance, abs=tolerance / 10), key


def test_a_subclass_may_have_used_a_name_that_is_now_a_hook():
    class Own(hamgan.GAN):
        def __init__(self, *networks):
            super().__init__(*networks)
            self.description, self.latent_shape, self.augment = "mine", (3, 1, 1), "none"

        def extra_losses(self, latents):
            raise AssertionError

        project = rebuild = clip = lambda self: None

    plain = small_gan()
    own = Own(*copy.deepcopy((plain.generator, plain.discriminator)))
    for gan in plain, own:
        fit(gan, small_data(), hamgan.SHGD(), 2)
    assert_same_state(own, plain)
    own.load_state_dict(plain.state_dict())
    assert hamgan.sample(own).equal(hamgan.sample(plain))
