import argparse
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.runs.weights import StartFromWeights
from tests import helpers
from tests.gans import flat, points, small_data
from tests.helpers import assert_equal, last_checkpoint


def mlps(hidden=(8, 8), ema_decay=0.5):
    networks = hamgan.MLPGenerator(hidden), hamgan.MLPDiscriminator(hidden)
    return hamgan.GAN(*networks, ema_decay=ema_decay)


def started(gan, data, checkpoint=None, **files):
    trainer = helpers.trainer(0)
    trainer.datamodule = data
    StartFromWeights(checkpoint, files).setup(trainer, gan, "fit")
    return gan


def classes(names, seed=0, samples=None):
    source = TensorDataset(points() if samples is None else samples, torch.arange(40) % len(names))
    source.classes = names
    return small_data(source, conditional=True, seed=seed)


def checkpoint_of(gan, data):
    gan.adapt(data)
    saved = {"state_dict": gan.state_dict(), "global_step": 0}
    return saved | {"hamgan": gan.description_of_data()}


class Embedded(nn.Module):
    def __init__(self, count, inputs, outputs):
        super().__init__()
        self.embedding, self.dense = nn.Embedding(count, inputs), nn.Linear(inputs, outputs)

    def forward(self, values, labels):
        return self.dense(values * self.embedding(labels))


KINDS = {
    "MLP": lambda _: mlps(),
    "DCGAN": lambda _: hamgan.GAN(hamgan.DCGANGenerator(4), hamgan.DCGANDiscriminator(4)),
    "ResNet": lambda _: hamgan.GAN(hamgan.ResNetGenerator(4), hamgan.ResNetDiscriminator(4)),
    "NormFree": lambda _: hamgan.GAN(hamgan.NormFreeGenerator(4), hamgan.NormFreeDiscriminator(4)),
    "own": lambda count: hamgan.GAN(Embedded(count, 3, 2), Embedded(count, 2, 1)),
}


@pytest.mark.parametrize(
    "new", [["cat", "dog"], ["ant", "cat", "dog", "elk"], ["cat", "dog", "ox"]]
)
@pytest.mark.parametrize("kind", KINDS)
def test_classes_meet_by_name(kind, new):
    images = None if kind in ("MLP", "own") else torch.rand(40, 1, 8, 8)
    old_data = classes(["dog", "bee", "cat"], 1, images)
    checkpoint = checkpoint_of(old := KINDS[kind](3), old_data)
    with pytest.warns(hamgan.HamganWarning) as said:
        gan = started(KINDS[kind](len(new)), classes(new, 0, images), checkpoint)
    assert "matched by name" in str(said[-1].message)
    assert not any("left out" in str(each.message) for each in said)
    latents, labels = (
        torch.randn(2, 3),
        torch.tensor([*map(gan.spec.classes.index, ["dog", "cat"])]),
    )
    torch.testing.assert_close(
        gan.generate(latents, labels), old.generate(latents, torch.tensor([0, 2]))
    )


def test_with_ones_own_networks_a_class_keeps_its_label():
    checkpoint = checkpoint_of(old := KINDS["own"](3), classes(["dog", "bee", "cat"]))
    gan = started(KINDS["own"](3), classes(["bee", "cat", "dog"]), checkpoint)
    assert gan.spec.classes == ("dog", "bee", "cat")
    assert_equal(flat(gan), flat(old))


def test_classes_that_cannot_be_matched_are_said():
    checkpoint = checkpoint_of(old := mlps(), classes(["a", "b"], 1))
    with pytest.warns(hamgan.HamganWarning, match="had the classes a, b, and the data has x, y"):
        assert torch.equal(flat(started(mlps(), classes(["x", "y"]), checkpoint)), flat(old))


def test_other_networks_are_refused_and_an_average_is_not_dropped_in_silence():
    checkpoint = checkpoint_of(mlps(), small_data(seed=1))
    with pytest.raises(hamgan.InputError, match=r"\(8, 3\) in the file, \(4, 3\) here"):
        started(mlps((4, 4)), small_data(), checkpoint)
    with pytest.warns(hamgan.HamganWarning, match="moving average"):
        started(mlps(ema_decay=None), small_data(), checkpoint)


def test_the_moving_average_goes_on_where_it_was(command):
    quick = "--quality.every 0 --monitor.every 0 --checkpoint.best null --method.checks off"
    command(f"fit --config ring --model.ema_decay 0.99 --trainer.max_steps 11 {quick}")
    old, new = "runs/ring/version_0", "runs/ring/version_1"
    command(f"fit --weights {old}/checkpoints/last.ckpt --method.lr 1e-30 --trainer.max_steps 1")
    command(f"fit --ckpt_path {new}/checkpoints/last.ckpt --trainer.max_steps 2")
    before, after = (last_checkpoint(run)["state_dict"] for run in (old, new))
    average, weight = (before[f"{name}.layers.0.weight"] for name in ("average", "generator"))
    wanted = weight + 0.99**2 * (average - weight)
    torch.testing.assert_close(after["average.layers.0.weight"], wanted, rtol=0, atol=1e-7)


def network(outputs=2):
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, outputs))


def own_gan():
    return hamgan.GAN(network(), nn.Sequential(nn.Linear(2, 1)), ema_decay=0.9)


def prefixed(prefix, module):
    return {prefix + name: value for name, value in module.state_dict().items()}


FILES = {
    "plain": lambda G: G.state_dict(),
    "DataParallel": lambda G: nn.DataParallel(G).state_dict(),
    "compiled in DDP": lambda G: prefixed("module._orig_mod.", G),
    "Lightning": lambda G: {"state_dict": prefixed("netG.", G) | prefixed("netD.", network(1))},
    "training": lambda G: {
        "G": prefixed("module.", G),
        "optimizer": {"state": {0: {"exp_avg": torch.zeros(4, 3)}}},
        "args": argparse.Namespace(lr=0.1, out=Path("runs")),
        "best": [np.float32(3.5), np.arange(2)],
    },
    "old batch norm": lambda G: {k: v for k, v in G.state_dict().items() if "tracked" not in k},
}


@pytest.mark.parametrize("form", [*FILES, "safetensors", "before zip files"])
def test_weights_as_people_save_them(form, tmp_path):
    G, path = network(), str(tmp_path / "netG.bin")
    if form == "safetensors":
        save_file(prefixed("_orig_mod.", G), path)
    else:
        torch.save(
            FILES.get(form, FILES["plain"])(G), path, _use_new_zipfile_serialization=form in FILES
        )
    gan = started(own_gan(), small_data(), generator=path)
    assert_equal(gan.generator.state_dict(), G.state_dict())
    assert_equal(gan.average.state_dict(), G.state_dict())


def test_a_files_average_is_told_from_its_generator_and_other_ties_are_asked(tmp_path):
    G, average, D, path = network(), network(), own_gan().discriminator, str(tmp_path / "run.pt")
    torch.save({"g": G.state_dict(), "g_ema": average.state_dict(), "d": D.state_dict()}, path)
    gan = started(own_gan(), small_data(), generator=path, discriminator=path)
    assert_equal(
        [*map(flat, (gan.generator, gan.average, gan.discriminator))], [*map(flat, (G, average, D))]
    )
    torch.save({"a_to_b": G.state_dict(), "b_to_a": average.state_dict()}, path)
    with pytest.raises(hamgan.InputError, match=r"run\.pt:b_to_a"):
        started(own_gan(), small_data(), generator=path)
    assert_equal(
        flat(started(own_gan(), small_data(), generator=f"{path}:b_to_a").generator), flat(average)
    )


def test_a_file_that_does_not_fit_gets_an_account(tmp_path):
    path = str(tmp_path / "netG.pth")

    def start(content):
        torch.save(content, path)
        started(own_gan(), small_data(), generator=path)

    with pytest.warns(hamgan.HamganWarning, match=r"2\.bias \(\(5,\) in the file, \(2,\) here"):
        start(network(5).state_dict())
    with pytest.raises(
        hamgan.InputError, match=r"not in the file, 0\.weight.*only in the file, a,"
    ):
        start(dict.fromkeys("ab", torch.zeros(1)))
    with pytest.raises(hamgan.InputError, match=r"state_dict\(\)"):
        start(network())
    with pytest.raises(hamgan.InputError, match="no tensors"):
        start({"epoch": 3})
    with pytest.raises(hamgan.InputError, match=r"not finite in 2\.bias"):
        start(network().state_dict() | {"2.bias": torch.full((2,), torch.nan)})


def test_the_command_line_takes_both_files(command):
    D = nn.Linear(2, 1)
    torch.save(D.state_dict(), "netD.pth")
    save_file((G := nn.Linear(3, 2)).state_dict(), "netG.safetensors")
    linear = "{class_path: torch.nn.Linear, init_args: {in_features: %d, out_features: %d}}"
    networks = f"generator: {linear % (3, 2)}, discriminator: {linear % (2, 1)}"
    Path("own.yaml").write_text(
        f"model: {{class_path: GAN, init_args: {{{networks}}}}}\n"
        "data: {class_path: GANDataModule, init_args: {source: ring, latent_dim: 3}}\n"
        "method: {class_path: SGDA, init_args: {lr: 1e-30, checks: 'off'}}\n"
        "trainer: {max_steps: 1}\nquality: {every: 0}\nmonitor: {every: 0}"
    )
    files = "--generator_weights netG.safetensors --discriminator_weights=netD.pth"
    assert command(f"fit --config own.yaml {files}").code == 0
    wanted = prefixed("generator.", G) | prefixed("discriminator.", D)
    assert_equal(dict(last_checkpoint("runs/own/version_0")["state_dict"]), wanted)
    assert "not both" in command(f"fit --ckpt_path last.ckpt {files}").err
    assert "needs a game whose" in command(f"fit --config wgan --data.n 200 {files}").err
