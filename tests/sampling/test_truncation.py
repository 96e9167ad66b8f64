import math

import numpy as np
import pytest
import torch
from torch import nn

import hamgan
from hamgan.cli import main
from tests.gan.published import StyleDiscriminator, StyleGenerator
from tests.gans import fit, network, small_data, small_gan


def fitted(gan, data=None):
    fit(gan, data or small_data(), hamgan.SGDA(), 2)
    return gan


def test_the_latents_shrink_for_samples_modules_and_files(tmp_path):
    gan, latents = fitted(small_gan()), torch.randn(5, 3)
    wanted = gan.generator(0.5 * latents).detach().double()
    hamgan.export_generator(gan, tmp_path / "g.pt2", truncation=0.5)
    torch.testing.assert_close(torch.export.load(tmp_path / "g.pt2").module()(latents), wanted)
    torch.testing.assert_close(hamgan.load_generator(gan, truncation=0.5)(latents), wanted)
    torch.testing.assert_close(hamgan.sample(gan, latents=latents, truncation=0.5), wanted)
    assert torch.equal(hamgan.sample(gan, truncation=1.0), hamgan.sample(gan))


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = StyleGenerator()

    def forward(self, latents):
        return self.inner(latents, None, 1)


@pytest.mark.parametrize("kind", [StyleGenerator, Wrapped])
def test_a_stylegan_truncates_its_own_styles(kind):
    gan = hamgan.GAN(kind(), StyleDiscriminator())
    fitted(gan, small_data(torch.rand(8, 1, 8, 8) - 0.5))
    G, latents = getattr(gan.generator, "inner", gan.generator).eval(), torch.randn(5, 3)
    G.noise_strength.data.zero_()
    for psi in 0.3, 1:
        wanted = G(latents, None, truncation_psi=psi).detach().double()
        torch.testing.assert_close(hamgan.sample(gan, latents=latents, truncation=psi), wanted)


def test_a_generator_that_normalises_its_latents_is_not_left_untruncated_in_silence():
    gan = fitted(hamgan.GAN(nn.Sequential(nn.RMSNorm(3), network(3, 2)), network(2, 1)))
    with pytest.raises(hamgan.InputError, match="would change nothing"):
        hamgan.sample(gan, truncation=0.9)


@pytest.mark.parametrize("value", [-0.1, 1.5, math.nan, "0.5", None, True])
def test_a_bad_value_is_refused(value):
    with pytest.raises(hamgan.InputError, match="truncation must be from 0 to 1"):
        hamgan.sample(small_gan(), truncation=value)


def test_a_table_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n" + "".join(f"{k},{'xy'[k % 2]}\n" for k in range(60)))
    gan = hamgan.TableGAN()
    gan.adapt(hamgan.TableDataModule(tmp_path / "t.csv"))
    with pytest.raises(hamgan.InputError, match="truncation is not for a table"):
        hamgan.sample(gan, truncation=0.5)


def test_the_command_takes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    off = ["--monitor.every", "0", "--quality.every", "0", "--checkpoint.best", "null"]
    assert main(["fit", "--config", "ring", "--trainer.max_steps", "1", *off]) == 0
    path = "runs/ring/version_0/checkpoints/last.ckpt"
    assert main(["sample", "--ckpt_path", path, "--truncation", "0.5", "--out", "a.npy"]) == 0
    np.testing.assert_array_equal(np.load("a.npy"), hamgan.sample(path, truncation=0.5))
    assert np.load("a.npy").std(0).sum() < 0.7 * hamgan.sample(path).std(0).sum()
