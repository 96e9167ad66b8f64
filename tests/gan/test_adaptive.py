"""Augmentation with a probability, fixed or adaptive."""

import math
import subprocess
import sys

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

import hamgan
from hamgan.gan.adaptive import AdaptiveProbability
from hamgan.gan.augmentation import AUGMENTATIONS, Augmentation
from hamgan.gan.losses import LOSSES
from tests import helpers
from tests.gans import assert_same_state, fit, flat, small_data


class Whole(hamgan.GAN):
    """Its own `losses` turn the shortcut of alternating steps off."""

    def losses(self, batch):
        return super().losses(batch)


def image_gan(kind=hamgan.GAN, start=None, **options):
    """Its discriminator is sure of every real image."""
    torch.manual_seed(0)
    G = nn.Sequential(nn.Linear(3, 16), nn.Unflatten(1, (1, 4, 4)))
    D = nn.Sequential(nn.Flatten(), nn.Linear(16, 1))
    nn.init.constant_(D[1].weight, 0.02)
    nn.init.constant_(D[1].bias, 1.0)
    gan = kind(G, D, **({"augment_probability": "adaptive"} | options))
    if start is not None:
        gan.adaptive_augmentation.probability.fill_(start)
    return gan


def images(**options):
    source = torch.rand(8, 1, 4, 4, generator=torch.Generator().manual_seed(0)) + 2
    return small_data(source, **options)


def test_each_transform_takes_each_sample_with_the_probability():
    torch.manual_seed(0)
    given = torch.rand(4000, 1, 4, 4) + 1
    found, condition = Augmentation("colour,cutout")(given, given, probability=0.3)
    is_cut, is_same = (found == 0).flatten(1).any(1), (found == given).flatten(1).all(1)
    assert float(is_cut.float().mean()) == pytest.approx(0.3, abs=0.02)
    assert float(is_same.float().mean()) == pytest.approx(0.7**2, abs=0.02)
    assert torch.equal(found, condition)
    (found,) = Augmentation(nn.Tanh())(given, probability=0.3)
    assert float((found < 1).float().mean()) == pytest.approx(0.3, abs=0.02)


def test_no_transform_is_computed_while_the_probability_is_0(monkeypatch):
    for name in AUGMENTATIONS:
        monkeypatch.setitem(AUGMENTATIONS, name, None)
    gan, plain = image_gan(), image_gan(augment_probability=1)
    for each in gan, plain:
        nn.init.constant_(each.discriminator[1].bias, -3.0)
        fit(each, images(), hamgan.AlternatingGDA(), 3)
    assert gan.adaptive_augmentation.probability == 0
    assert torch.equal(flat(gan), flat(plain))


@pytest.mark.parametrize("loss", [*LOSSES, LOSSES["hinge"]])
def test_it_settles_within_a_short_run_where_the_discriminator_is_as_sure_as_in_ada(loss):
    """The logits are normal, and 6 · (1 − p) apart. At 1.68 apart, their mean sign is 0.6."""
    torch.manual_seed(0)
    middle = {"saturating": 0, "nonsaturating": 0, "least_squares": 0.5}.get(loss, -7)
    adaptive = AdaptiveProbability()
    for _ in range(600):
        half = 3 * (1 - adaptive.probability)
        real, fake = middle + torch.randn(2, 100)
        adaptive.update([real + half], [fake - half], loss)
    assert float(adaptive.probability) == pytest.approx(1 - 1.68 / 6, abs=0.03)


@pytest.mark.parametrize("label", helpers.METHOD_CASES)
def test_it_advances_once_in_a_step_under_every_method(label):
    gan, data = image_gan(), images(latents="fixed", micro_batch_size=2)
    fit(gan, data, helpers.method(label, lr=1e-4), 3, hamgan.ConvergenceMonitor(every=1))
    assert gan.adaptive_augmentation.samples_seen == 12
    assert float(gan.adaptive_augmentation.probability) == pytest.approx(12 / 10_000, rel=1e-3)


@pytest.mark.parametrize("loss", ["nonsaturating", "relativistic"])
def test_the_shortcut_of_turns_changes_nothing(loss):
    gans = [image_gan(kind, 0.2, loss=loss, gradient_penalty=1) for kind in (hamgan.GAN, Whole)]
    for gan in gans:
        fit(gan, images(), hamgan.AlternatingGDA(), 5)
    assert_same_state(*gans)


def test_it_resumes_bit_for_bit_and_is_logged(tmp_path):
    whole, resumed, path = image_gan(start=0.5), image_gan(), tmp_path / "half.ckpt"
    logger = TensorBoardLogger(tmp_path)
    fit(whole, images(), hamgan.AlternatingGDA(), 6, logger=logger, log_every_n_steps=2)
    fit(image_gan(start=0.5), images(), hamgan.AlternatingGDA(), 3).save_checkpoint(path)
    fit(resumed, images(), hamgan.AlternatingGDA(), 6, ckpt_path=path)
    assert_same_state(resumed, whole)
    logged = [value for _, value in helpers.scalars(logger.log_dir, "augment/probability")]
    assert logged == pytest.approx([0.5008, 0.5016, 0.5024])
    assert len(helpers.scalars(logger.log_dir, "augment/overfitting")) == 3


def test_weights_pass_between_gans_with_it_and_without():
    adaptive, plain = image_gan(start=0.5), image_gan(augment_probability=1)
    plain.load_state_dict(adaptive.state_dict())
    adaptive.load_state_dict(plain.state_dict())
    assert adaptive.adaptive_augmentation.probability == 0.5


def test_flat_samples_of_images_are_augmented_as_images():
    shaped, flattened = image_gan(start=0.5), image_gan(start=0.5)
    flattened.generator[1] = nn.Identity()
    for gan in shaped, flattened:
        fit(gan, images(), hamgan.SGDA(), 2)
    assert_same_state(shaped, flattened)


@pytest.mark.slow
def test_it_compiles(caplog):
    eager, compiled = image_gan(start=0.1), image_gan(start=0.1)
    fit(eager, images(), hamgan.AlternatingGDA(), 8)
    fit(compiled, images(), hamgan.AlternatingGDA(compile=True), 8)
    assert "eagerly" not in caplog.text
    torch.testing.assert_close(compiled.state_dict(), eager.state_dict())


ON_TWO_PROCESSES = """
from tests.gan.test_adaptive import *
gan = image_gan(start=0.3, loss="hinge")
trainer = fit(gan, images(), hamgan.AlternatingGDA(), 5, devices=2, strategy="ddp")
torch.save(gan.adaptive_augmentation.state_dict(), f"{trainer.global_rank}.pt")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")
def test_processes_agree_and_count_all_their_samples(tmp_path):
    (tmp_path / "run.py").write_text(ON_TWO_PROCESSES + "trainer.strategy.barrier()")
    subprocess.run([sys.executable, "run.py"], cwd=tmp_path, env=helpers.ENVIRONMENT, check=True)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    helpers.assert_equal(first, second)
    assert first["samples_seen"] == 5 * 4 * 2


def test_losses_that_would_never_move_it_are_pointed_out():
    class Own(hamgan.GAN):
        def losses(self, batch):
            fake = self.generator(batch[1])
            value = (self.discriminate(batch[0]) - self.discriminate(fake)).mean()
            return value, -value

    with pytest.warns(UserWarning, match="stays at 0"):
        fit(image_gan(Own), images(), hamgan.SGDA(), 1)


@pytest.mark.parametrize("value", [-0.1, 1.5, math.nan, "ada", None, True])
def test_a_bad_probability_is_refused(value):
    with pytest.raises(hamgan.InputError, match="augment_probability must be from 0 to 1"):
        image_gan(augment_probability=value)
