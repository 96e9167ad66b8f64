import csv

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.cli import main
from hamgan.runs.sample_files import write_samples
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
    write_samples(tmp_path / "a.csv", spec, torch.full((2, 6), -0.5), torch.tensor([0, 1]))
    text = (tmp_path / "a.csv").read_text("utf-8")
    assert text.startswith("\ufeff") and '"a;=b"' in text
    header, *rows = csv.reader(text[1:].splitlines())
    assert header == ["'=1+1", "' @x", "'-a", "a;=b", 'größe "cm"', "class", "class_"]
    assert rows == [["999999999999.5"] * 6 + [name] for name in ("-1", "'+cmd")]


def test_bad_requests_name_the_mend(tmp_path, capsys):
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
