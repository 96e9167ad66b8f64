"""Wherever two lists of classes meet, and where an earlier release read a folder otherwise."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

import hamgan
from hamgan import GANDataModule, HamganWarning, InputError
from tests.helpers import trainer
from tests.sources.pictures import classes_by_index, write


def folders(path, *classes):
    source = write(path, [f"{name}/1.png" for name in classes])
    return GANDataModule(source, conditional=True, batch_size=4, latent_dim=2, seed=0)


def new_gan():
    networks = hamgan.MLPGenerator(hidden=[4]), hamgan.MLPDiscriminator(hidden=[4])
    return hamgan.GAN(*networks, ema_decay=0.9)


def fit(game, data, steps, ckpt_path=None, save=None):
    own = trainer(steps, hamgan.AlternatingGDA(), hamgan.QualityMonitor(every=0))
    own.fit(game, datamodule=data, ckpt_path=ckpt_path)
    if save:
        own.save_checkpoint(save)
    return game


def test_numbers_name_the_classes_that_are_called_so(tmp_path):
    game = fit(new_gan(), folders(tmp_path, *range(1, 12)), 1)

    def generated(condition):
        hamgan.sample(game, condition=condition, out=tmp_path / "a.npz")
        with np.load(tmp_path / "a.npz") as written:
            return written["labels"].tolist()

    assert generated([2, 11]) == generated(torch.tensor([2, 11])) == ["2", "11"]
    with pytest.warns(HamganWarning, match="No class is called 0"):
        assert generated([0, 1]) == ["1", "10"]
    with pytest.raises(InputError, match="Its classes are 1, 10, 11, 2"):
        generated([12])


@pytest.mark.parametrize(
    ("own", "keep_count", "wanted"),
    [
        ("bcd", True, "dbc"),
        ("bc", True, "abc"),
        ("0ac", False, "a0c"),
        ("0bcd", False, "0bcd"),
        ("xy", True, "xy"),
    ],
)
def test_a_class_keeps_its_label(tmp_path, own, keep_count, wanted):
    data = folders(tmp_path, *own)
    data.match_classes(tuple("abc"), keep_count)
    assert data.spec.classes == tuple(wanted)
    assert classes_by_index(data) == dict(enumerate(own))


def test_a_class_that_cannot_keep_its_label_is_said(tmp_path):
    with pytest.warns(HamganWarning, match="fewer classes, c cannot keep"):
        folders(tmp_path, *"bc").match_classes(tuple("abc"), keep_count=False)


def test_a_game_that_goes_on_with_other_classes_resumes_with_them(tmp_path):
    def tuned(steps, **options):
        game = fit(new_gan(), folders(tmp_path / "old", *"abc"), 1)
        return fit(game, folders(tmp_path / "new", *"bcd"), steps, **options)

    tuned(1, save=tmp_path / "a.ckpt")
    resumed = fit(new_gan(), folders(tmp_path / "new", *"bcd"), 3, tmp_path / "a.ckpt")
    assert resumed.spec.classes == tuple("dbc")
    assert torch.equal(hamgan.sample(resumed, 6), hamgan.sample(tuned(3), 6))


def test_a_loaded_game_validates_on_held_out_data_with_fewer_classes(tmp_path):
    fit(new_gan(), folders(tmp_path / "old", *"abc"), 1, save=tmp_path / "a.ckpt")
    loaded = new_gan()
    loaded.load_state_dict(torch.load(tmp_path / "a.ckpt", weights_only=True)["state_dict"])
    held_out = folders(tmp_path / "new", *"bc")
    trainer(1, hamgan.QualityMonitor(count=16)).validate(loaded, held_out, verbose=False)
    assert held_out.take(np.arange(2))[2].tolist() == [1, 2]


def shards(path, labels):
    """16-bit images in two shards. Their format has no compression, which zlib could change."""
    names = [f"0000{k // 2}/{k}.pgm" for k in range(4)]
    for k, name in enumerate(names):
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint16([[20000 * k] * 9] * 5 + [[60000] * 9] * 4)).save(path / name)
    pairs = labels and [*zip(names, labels, strict=True)]
    (path / "dataset.json").write_text(json.dumps({"labels": pairs}))
    return path


def as_released(path):
    checkpoint = torch.load(path, weights_only=True)
    del checkpoint["GANDataModule"]["reader_version"]
    if "config" in checkpoint["hamgan"]:
        del checkpoint["hamgan"]["config"]["data"]["init_args"]["reader_version"]
    torch.save(checkpoint, path)
    return path


@pytest.mark.parametrize("labels", [[0, 1, 0, 1], [0, 1, 2, 0]])
def test_a_run_of_an_earlier_release_goes_on_with_the_data_as_it_was(tmp_path, labels):
    def data(**options):
        source = shards(tmp_path, labels)
        return GANDataModule(source, 2, 4, conditional=True, image_size=4, seed=0, **options)

    assert data(reader_version=1).fingerprint() == "df9cebecfe6f5705"  # from 9733946
    fit(new_gan(), data(reader_version=1), 1, save=tmp_path / "a.ckpt")
    resumed = fit(new_gan(), data(), 3, as_released(tmp_path / "a.ckpt"))
    assert (resumed.spec.classes, resumed.spec.scale) == (("00000", "00001"), (127.5,))
    unbroken = fit(new_gan(), data(reader_version=1), 3)
    assert torch.equal(hamgan.sample(resumed, 6), hamgan.sample(unbroken, 6))


@pytest.mark.slow
def test_the_commands_take_up_a_run_whose_folder_is_now_refused(tmp_path, command):
    source = shards(tmp_path / "set", None)
    fit = f"fit --config digits --data.source {source} --data.conditional true"
    fit += " --data.batch_size 4 --quality.count 16 --trainer.max_steps 1"
    assert "only shards" in command(fit).err
    assert command(f"{fit} --data.reader_version 1").code == 0
    path = as_released(next(tmp_path.glob("runs/**/last.ckpt")).resolve())
    assert "not shown" not in command(f"report --ckpt_path {path} --out a.html").err
    assert "only shards" in command(f"fit --weights {path}").err
    assert command(f"fit --ckpt_path {path} --trainer.max_steps 2").code == 0
