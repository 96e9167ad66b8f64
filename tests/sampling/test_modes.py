"""Samples in training's mode, and the warning where eval mode gives others."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.games.base import record_samples
from tests.gan.published import unet
from tests.gans import assert_same_state, fit, network, points, small_data, small_gan

RANDOM = torch.Generator().manual_seed(0)
TARGETS = torch.rand(16, 1, 4, 4, generator=RANDOM) * 2 - 1
INPUTS = TARGETS / 4 + torch.randn(16, 1, 1, 1, generator=RANDOM)


def pix2pix(*monitors, **options):
    torch.manual_seed(0)
    gan = hamgan.GAN(unet(), nn.Conv2d(2, 1, 3), reconstruction=100, **options)
    data = small_data(TensorDataset(TARGETS, INPUTS), conditional="paired", batch_size=1)
    return gan, fit(gan, data, hamgan.SGDA(1e-3), 10, *monitors)


def one_by_one(generator):
    trained = copy.deepcopy(generator).train()
    return torch.cat([trained(each[None]) for each in INPUTS]).detach().double()


def test_batch_norm_on_single_samples_is_named_in_fit_and_in_sampling():
    with pytest.warns(hamgan.HamganWarning, match="one sample at a time"):
        gan, _ = pix2pix()
    with pytest.warns(hamgan.HamganWarning, match='mode="train"'):
        usual = hamgan.sample(gan, condition=INPUTS)
    with pytest.warns(hamgan.HamganWarning, match='mode="train"'):
        hamgan.load_generator(gan)
    assert torch.equal(hamgan.sample(gan, condition=INPUTS, mode="eval"), usual)
    before = copy.deepcopy(gan.generator)
    found = hamgan.sample(gan, condition=INPUTS, mode="train")
    torch.testing.assert_close(found, one_by_one(gan.generator))
    assert_same_state(gan.generator, before)


def test_a_gans_own_mode_serves_monitors_checkpoints_and_export(tmp_path):
    gan, trainer = pix2pix(hamgan.QualityMonitor(count=16), sample_mode="train")
    wanted = one_by_one(gan.generator)
    error = trainer.callback_metrics["quality/error"]
    assert float(error) == pytest.approx(float((wanted - TARGETS).abs().mean()), rel=1e-5)
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    torch.testing.assert_close(hamgan.sample(path, condition=INPUTS, generator=unet()), wanted)
    hamgan.export_generator(gan, tmp_path / "g.pt2")
    found = torch.export.load(tmp_path / "g.pt2").module()(torch.zeros(16, 3), INPUTS)
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-5)


def test_dropout_is_named_and_can_stay_on():
    gan = small_gan(nn.Dropout)
    fit(gan, small_data(), hamgan.SGDA(), 1)
    with pytest.warns(hamgan.HamganWarning, match="dropout"):
        hamgan.sample(gan)
    same = torch.ones(6, 3)
    assert len(hamgan.sample(gan, latents=same, mode="train").unique(dim=0)) > 1
    assert len(hamgan.sample(gan, latents=same, mode="eval").unique(dim=0)) == 1


def test_a_layer_that_was_switched_off_for_training_stays_off():
    gan = small_gan(nn.Dropout)
    gan.generator[1].eval()
    with pytest.warns(UserWarning, match="eval mode"):  # Lightning's
        fit(gan, small_data(), hamgan.SGDA(), 1)
    assert torch.equal(hamgan.sample(gan.eval(), mode="train", count=4), hamgan.sample(gan, 4))


class ByClass(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(2)

    def forward(self, latents, labels):
        return self.norm(0.01 * latents[:, :2] + labels[:, None])


def test_one_class_is_made_in_batches_of_all_classes():
    """Alone in its batch, a class would be normalised to 0."""
    gan = hamgan.GAN(ByClass(), hamgan.MLPDiscriminator([4]))
    data = small_data(TensorDataset(points(), torch.arange(40) % 2), conditional=True, batch_size=8)
    fit(gan, data, hamgan.SGDA(1e-6), 1)
    for label, mean in (0, -1), (1, 1):
        found = hamgan.sample(gan, 9, label=label, mode="train")
        assert float(found.mean()) == pytest.approx(mean, abs=0.5)


def test_batch_norm_with_settled_statistics_gives_no_warning():
    gan = small_gan(lambda: nn.BatchNorm1d(8))
    fit(gan, small_data(batch_size=16), hamgan.SGDA(), 1)
    for _ in range(100):
        gan.generator(torch.randn(16, 3))
    assert hamgan.sample(gan).shape == (100, 2)
    gan.generator[1].running_mean += 1
    with pytest.warns(hamgan.HamganWarning, match="batch norm"):
        hamgan.sample(gan)


def test_an_earlier_checkpoint_has_its_batch_size_in_its_config_or_says_so():
    gan = hamgan.GAN(network(3, 2), network(2, 1))
    gan.adapt(small_data())
    with pytest.raises(hamgan.InputError, match="does not record"):
        hamgan.sample(gan, mode="train")
    record_samples(
        gan, {"config": {"data": {"init_args": {"batch_size": 8, "micro_batch_size": 2}}}}
    )
    assert hamgan.load_generator(gan, mode="train").batch_size == 2
    with pytest.raises(hamgan.InputError, match="mode must be one of"):
        hamgan.sample(gan, mode="training")
