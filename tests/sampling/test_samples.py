import csv
import random

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn.functional import batch_norm, linear
from torch.utils.data import TensorDataset

import hamgan
from hamgan.cli import main
from hamgan.sampling.files import Chunk, write_chunks
from hamgan.sampling.protocols import SampleRequest
from hamgan.support.errors import HamganWarning
from hamgan.support.randomness import seeded
from tests.gans import fit, flat, network, small_data, small_gan


def saved(game, data, folder, **options):
    fit(game, data, hamgan.SGDA(lr=0.1), 2, **options).save_checkpoint(folder / "gan.ckpt")
    return folder / "gan.ckpt"


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_checkpoint_gives_the_samples_of_the_moving_average(precision, tmp_path):
    gan = small_gan(lambda: nn.BatchNorm1d(8), ema_decay=0.9)
    path = saved(gan, small_data(), tmp_path, precision=precision)
    blank = network(3, 2, nn.BatchNorm1d(8))
    before = flat(blank)
    found = hamgan.sample(path, 300, seed=3, generator=blank)
    assert torch.equal(found, hamgan.sample(gan, 300, seed=3))
    assert torch.equal(found, hamgan.sample(path, 300, seed=3, generator=gan))
    assert torch.equal(flat(blank), before)
    assert len(found.unique(dim=0)) == 300
    assert not torch.equal(found, hamgan.sample(gan, 300, seed=4))
    gan.average = None
    assert not torch.equal(found, hamgan.sample(gan, 300, seed=3))


def test_a_gaussian_gan_gives_the_datas_units(tmp_path):
    (tmp_path / "heights.csv").write_text("height\n160\n180\n")  # mean 170, deviation 10
    game = hamgan.GaussianGAN(start=[1, 2, 0, 0])
    path = saved(game, hamgan.GaussianDataModule(source=str(tmp_path / "heights.csv")), tmp_path)
    out = tmp_path / "out.csv"
    assert main(["sample", "--ckpt_path", str(path), "--count", "5000", "--out", str(out)]) == 0
    (mu, sigma), values = game.generator.tolist(), np.loadtxt(out, skiprows=1)
    assert out.read_text().startswith("height\n")
    assert values.mean() == pytest.approx(170 + 10 * mu, abs=1)
    assert values.std() == pytest.approx(10 * abs(sigma), abs=1)


class ByClass(nn.Module):
    """Black for class 0, and white for class 1."""

    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, latents, labels):
        return (2.0 * labels - 1)[:, None, None, None].expand(-1, 3, 48, 50) + 0 * self.unused


def test_images_come_back_in_their_own_layout_and_by_class(tmp_path):
    images = TensorDataset(torch.zeros(4, 48, 50, 3, dtype=torch.uint8), torch.arange(4) % 2)
    images.classes = ["night", "day"]
    gan = hamgan.GAN(ByClass(), hamgan.MLPDiscriminator([]))
    gan.adapt(small_data(images, conditional=True))
    assert torch.equal(hamgan.sample(gan, 2, label="day"), torch.full((2, 48, 50, 3), 255.0))
    hamgan.sample(gan, 3, out=tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as archive:
        assert archive["labels"].tolist() == ["night", "day", "night"]
        assert archive["samples"].mean((1, 2, 3)).tolist() == [0, 255, 0]
    hamgan.sample(gan, 9, out=tmp_path / "a.PNG")
    centres = np.asarray(Image.open(tmp_path / "a.PNG"))[25::50, 25::52, 0]
    assert centres[:2].tolist() == [[0, 255, 0, 255]] * 2
    with pytest.raises(hamgan.InputError, match="night, day"):
        hamgan.sample(gan, label="dusk")


def test_a_table_is_safe_to_open(tmp_path):
    names = ("=1+1", " @x", "-a", "a;=b", 'größe "cm"', "class")
    spec = hamgan.DataSpec((6,), columns=names, classes=("-1", "+cmd"), offset=(1e12,))
    chunk = Chunk(torch.full((2, 6), -0.5), torch.tensor([0, 1]))
    write_chunks(tmp_path / "a.csv", spec, 2, [chunk])
    text = (tmp_path / "a.csv").read_text("utf-8")
    assert text.startswith("\ufeff") and '"a;=b"' in text
    header, *rows = csv.reader(text[1:].splitlines())
    assert header == ["'=1+1", "' @x", "'-a", "a;=b", 'größe "cm"', "class", "class_"]
    assert rows == [["999999999999.5"] * 6 + [name] for name in ("-1", "'+cmd")]


def test_bad_requests_name_the_fix(tmp_path, capsys):
    gan = small_gan()
    with pytest.raises(hamgan.InputError, match="fitted"):
        hamgan.sample(gan)
    path = saved(gan, small_data(), tmp_path)
    for options, message in [
        ({"count": 0}, "count"),
        ({"count": 10**12}, "limit"),
        ({"label": 1}, "no classes"),
        ({"out": tmp_path / "a.xlsx"}, r"\.csv"),
        ({"generator": nn.Linear(3, 2)}, "do not fit"),
    ]:
        with pytest.raises(hamgan.InputError, match=message):
            hamgan.sample(path, **{"generator": gan} | options)
    assert main(["sample", "--ckpt_path", str(path), "--out", str(tmp_path / "a.npy")]) == 2
    assert "hamgan.sample(path, generator=" in capsys.readouterr().err
    path = saved(hamgan.Bilinear(), hamgan.BilinearDataModule(), tmp_path)
    with pytest.raises(hamgan.InputError, match="no GAN"):
        hamgan.sample(path)
    assert [file.name for file in tmp_path.iterdir()] == ["gan.ckpt"]


MAPPED = """
import hamgan
from torch import nn
from torch.nn.functional import batch_norm, linear

class Mapped(hamgan.GAN):
    def __init__(self):
        super().__init__(nn.Linear(3, 2), nn.Linear(2, 1), ema_decay=0.5)
        self.mapping = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))

    def players(self):
        own = [*self.mapping.parameters(), *self.generator.parameters()]
        return own, self.discriminator.parameters()

    def losses(self, batch):
        return super().losses([batch[0], self.mapping(batch[1])])

    def generate(self, latents):
        return super().generate(self.mapping(latents))
"""
MAPPED_RUN = """
model: {class_path: mapped_gan.Mapped}
data: {class_path: GANDataModule, init_args: {source: ring, latent_dim: 3}}
method: {class_path: SGDA}
monitor: {every: 0}
quality: {every: 0}
trainer:
  max_steps: 3
  callbacks:
    class_path: ModelCheckpoint
    init_args: {dirpath: ., filename: weights, save_weights_only: true}
"""


def test_all_of_a_subclass_is_restored_also_from_weights_alone(command, tmp_path):
    (tmp_path / "mapped_gan.py").write_text(MAPPED)
    (tmp_path / "run.yaml").write_text(MAPPED_RUN)
    assert command("fit --config run.yaml").code == 0
    checkpoint = torch.load("weights.ckpt")
    assert "optimizer_states" not in checkpoint
    w, latents = checkpoint["state_dict"], torch.randn(5, 3)
    mapped = linear(latents, w["mapping.0.weight"], w["mapping.0.bias"])
    norm = (w[f"mapping.1.{name}"] for name in ("running_mean", "running_var", "weight", "bias"))
    wanted = linear(batch_norm(mapped, *norm), w["average.weight"], w["average.bias"]).double()
    state = torch.get_rng_state()
    for path in "weights.ckpt", "runs/run/version_0/checkpoints/last.ckpt":
        torch.testing.assert_close(hamgan.sample(path, latents=latents), wanted)
        torch.testing.assert_close(hamgan.load_generator(path)(latents), wanted)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.warns(HamganWarning, match="also holds mapping"):
        hamgan.sample("weights.ckpt", generator=nn.Linear(3, 2))


class Noise(nn.Module):
    def forward(self, h):
        return h + torch.randn_like(h) + random.random() + np.random.random()


def test_a_noisy_generator_repeats_and_leaves_the_users_generators_alone():
    gan, latents = small_gan(Noise), torch.zeros(3, 3)
    gan.adapt(small_data())
    with seeded(5):
        wanted = Noise()(torch.zeros(1))
    with seeded(5):
        first = hamgan.sample(gan, latents=latents, seed=1)
        assert Noise()(torch.zeros(1)) == wanted
    assert torch.equal(first, hamgan.sample(gan, latents=latents, seed=1))
    assert not torch.equal(first, hamgan.sample(gan, latents=latents, seed=2))
    assert all(module.training for module in gan.modules())


def by_class(classes=("night", "a/b")):
    images = TensorDataset(torch.zeros(4, 48, 50, 3, dtype=torch.uint8), torch.arange(4) % 2)
    images.classes = list(classes)
    gan = hamgan.GAN(ByClass(), hamgan.MLPDiscriminator([]))
    gan.adapt(small_data(images, conditional=True))
    return gan


def test_latents_and_labels_are_the_users(tmp_path):
    gan = by_class()
    for labels in ["a/b", "night", "a/b"], torch.tensor([1, 0, 1]):
        assert hamgan.sample(gan, condition=labels).mean((1, 2, 3)).tolist() == [255, 0, 255]
    np.save(tmp_path / "z.npy", np.zeros((2, 3)))
    assert [len(hamgan.sample(gan, *count, condition=[0])) for count in ([], [100])] == [1, 100]
    found = hamgan.sample(gan, latents=tmp_path / "z.npy", condition="a/b")
    assert found.mean((1, 2, 3)).tolist() == [255, 255]
    for options, message in [
        ({"latents": torch.zeros(2, 4)}, r"\(2, 4\).*\(N, 3\)"),
        ({"latents": torch.zeros(2, 3), "count": 3}, "count for 3, and latents for 2"),
        ({"latents": torch.zeros(2, 3), "condition": [0, 1, 0]}, "condition for 3"),
        ({"latents": torch.full((1, 3), torch.nan)}, "holds nan"),
        ({"latents": tmp_path / "none.npy"}, "Cannot read latents"),
        ({"condition": [2]}, "from 0 to 1"),
        ({"condition": [0], "label": "night"}, "Give one"),
    ]:
        with pytest.raises(hamgan.InputError, match=message):
            hamgan.sample(gan, **options)


@pytest.mark.parametrize("suffix", ["npy", "npz", "csv"])
def test_a_streamed_file_holds_every_chunk(suffix, tmp_path):
    points = TensorDataset(torch.randn(6, 2), torch.arange(6) % 3)
    gan, out = hamgan.GAN(hamgan.MLPGenerator([]), hamgan.MLPDiscriminator([])), tmp_path / "a"
    gan.adapt(small_data(points, conditional=True))
    out = out.with_suffix(f".{suffix}")
    hamgan.sampler_for(gan).write(SampleRequest(600, out=out))
    wanted, labels = hamgan.sample(gan, 600).numpy(), np.arange(600) % 3
    if suffix == "csv":
        assert np.array_equal(np.loadtxt(out, delimiter=",", skiprows=1), np.c_[wanted, labels])
    elif suffix == "npz":
        with np.load(out) as archive:
            assert np.array_equal(archive["samples"], wanted)
            assert np.array_equal(archive["labels"].astype(int), labels)
    else:
        assert np.array_equal(np.load(out), wanted)


def test_a_folder_gets_one_image_a_file_and_is_never_mixed_into(tmp_path):
    gan, folder = by_class(), tmp_path / "images"
    assert hamgan.sample(gan, 3, out=folder).shape == (0, 48, 50, 3)
    found = {file.name: np.asarray(Image.open(file)) for file in folder.iterdir()}
    assert {name: (image.shape, image.mean()) for name, image in found.items()} == {
        "000000_night.png": ((48, 50, 3), 0),
        "000001_a_b.png": ((48, 50, 3), 255),
        "000002_night.png": ((48, 50, 3), 0),
    }
    with pytest.raises(hamgan.InputError, match="not empty"):
        hamgan.sample(gan, 1, out=folder)
    assert len(list(folder.iterdir())) == 3
    gan.generator.unused.data.fill_(torch.nan)
    with pytest.raises(hamgan.InputError, match="not finite"):
        hamgan.sample(gan, 1, out=tmp_path / "failed")
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.parametrize("black, white", [(0, 1), (-1, 1), (0, 255), (-500, 500)])
def test_images_of_floats_take_their_range_or_ask_for_it(black, white, tmp_path):
    ramp = nn.Linear(3, 6).requires_grad_(False)
    ramp.weight.zero_(), ramp.bias.copy_(torch.linspace(black, white, 6))
    gan = hamgan.GAN(ramp, nn.Linear(6, 1))
    gan.adapt(small_data(torch.zeros(4, 1, 2, 3)))
    if white == 500:
        with pytest.raises(hamgan.InputError, match="--value_range"):
            hamgan.sample(gan, 1, out=tmp_path)
        hamgan.sample(gan, 1, out=tmp_path, value_range=(black, white))
    else:
        with pytest.warns(HamganWarning, match=f"{black} for black and {white} for white"):
            hamgan.sample(gan, 1, out=tmp_path)
    pixels = np.asarray(Image.open(tmp_path / "000000.png"))
    assert pixels.tolist() == [[0, 51, 102], [153, 204, 255]]


class Negative(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(-1.0))

    def forward(self, latents, condition):
        return self.factor * condition


def test_conditions_come_in_their_own_units_or_as_files(tmp_path):
    images = torch.randint(256, (3, 5, 6, 3), dtype=torch.uint8)
    gan = hamgan.GAN(Negative(), nn.Conv2d(6, 1, 1))
    gan.adapt(small_data(TensorDataset(images, images), conditional="paired"))
    found = hamgan.sample(gan, condition=images)
    torch.testing.assert_close(found, 255.0 - images.double(), rtol=0, atol=1e-4)
    (tmp_path / "in" / "more").mkdir(parents=True)
    for name, image in zip(("a.bmp", "b.png", "more/a.png"), images, strict=True):
        Image.fromarray(image.numpy()).save(tmp_path / "in" / name)
    hamgan.sample(gan, condition=tmp_path / "in", out=f"{tmp_path}/out.v1/")
    for name, image in zip(("a.png", "b.png", "more/a.png"), images, strict=True):
        assert np.array_equal(Image.open(tmp_path / "out.v1" / name), 255 - image.numpy())
    with pytest.raises(hamgan.InputError, match="needs a condition"):
        hamgan.sample(gan)
    with pytest.raises(hamgan.InputError, match=r"\(N, 5, 6, 3\)"):
        hamgan.sample(gan, condition=images.movedim(-1, 1))
