import shutil
from dataclasses import asdict

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import IterableDataset, TensorDataset

import hamgan
from hamgan.sources import open_source, pairs
from hamgan.sources.pairs import read_conditions

TARGETS = np.random.default_rng(0).integers(0, 256, (3, 5, 6, 3), np.uint8)
INPUTS = 255 - TARGETS[..., 0]
# With their suffixes, "a.c" comes before "a" among the targets, and after it among the inputs.
STEMS = ["a.c", "a", "deep/é"]


@pytest.fixture
def folder(tmp_path):
    for side, suffix, images in ("input", "bmp", INPUTS), ("target", "png", TARGETS):
        (tmp_path / "pairs" / side / "deep").mkdir(parents=True)
        for stem, image in zip(STEMS, images, strict=True):
            Image.fromarray(image).save(tmp_path / "pairs" / side / f"{stem}.{suffix}")
    return tmp_path / "pairs"


def assert_holds_the_pairs(data):
    samples, latents, conditions = data.take(np.arange(3))
    assert latents.shape == (3, 16)
    torch.testing.assert_close(samples, torch.tensor(TARGETS).movedim(3, 1) / 127.5 - 1)
    torch.testing.assert_close(conditions, torch.tensor(INPUTS)[:, None] / 127.5 - 1)
    assert data.spec.condition.shape == (1, 5, 6)
    assert hamgan.DataSpec.from_dict(asdict(data.spec)) == data.spec


class Streamed(IterableDataset):
    def __iter__(self):
        return zip(TARGETS, INPUTS, strict=True)


def test_pairs_come_from_a_folder_a_zip_file_a_dataset_or_a_stream(folder, monkeypatch):
    monkeypatch.setattr("hamgan.sources.stream_reader.HEAD", 4)
    packed = shutil.make_archive(folder, "zip", folder.parent, "pairs")
    dataset = TensorDataset(torch.tensor(TARGETS), torch.tensor(INPUTS))
    for source in folder, packed, dataset, Streamed():
        assert_holds_the_pairs(hamgan.GANDataModule(source, conditional="paired"))


def test_a_changed_condition_makes_it_other_data(folder):
    before = open_source(folder, paired=True).fingerprint()
    Image.fromarray(INPUTS[0]).save(folder / "input/a.bmp")
    assert open_source(folder, paired=True).fingerprint() != before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: (f / "input/a.bmp").unlink(), "target/a.png has no partner .* in input/"),
        (lambda f: (f / "target/a.png").unlink(), "input/a.bmp has no partner .* in target/"),
        (lambda f: Image.new("L", (5, 4)).save(f / "input/a.bmp"), "a.bmp has 5×4 .*a.png has 6×5"),
        (lambda f: Image.new("L", (6, 4)).save(f / "input/a.png"), "both input/a.bmp and input/a"),
        (lambda f: shutil.rmtree(f / "input"), "no images in input/"),
        (shutil.rmtree, "no folder"),
    ],
)
def test_a_broken_pair_is_named(folder, change, message):
    change(folder)
    with pytest.raises(hamgan.InputError, match=message):
        open_source(folder, paired=True, image_size=4)


def test_sizes_that_were_not_looked_at_first_are_checked_when_they_are_read(folder, monkeypatch):
    monkeypatch.setattr(pairs, "HEADERS_READ", 2)
    Image.new("L", (5, 4)).save(folder / "input/a.bmp")
    source = open_source(folder, paired=True, image_size=4)
    with pytest.raises(hamgan.InputError, match="5×4"):
        source.take(torch.arange(3))


@pytest.mark.parametrize(
    ("source", "conditional", "message"),
    [
        ("digits", "paired", "no pairs in digits"),
        (torch.zeros(3, 2), "paired", "no pairs in a Tensor"),
        (TensorDataset(torch.zeros(3, 2)), "paired", "no pair"),
        (TensorDataset(*torch.zeros(3, 3, 2)), "paired", "no pair"),
        (TensorDataset(torch.zeros(1, 2), torch.tensor([torch.nan])), "paired", "conditions.*nan"),
        (TensorDataset(*torch.zeros(2, 3, 2)), True, 'conditional="paired"'),
        ("digits", "pairs", "true, false or paired"),
    ],
)
def test_data_that_is_not_as_declared_is_refused(source, conditional, message):
    with pytest.raises(hamgan.InputError, match=message):
        hamgan.GANDataModule(source, conditional=conditional)


def test_nothing_is_dropped_without_a_word(folder, caplog):
    for source in folder, TensorDataset(*torch.zeros(2, 3, 2)):
        with pytest.warns(hamgan.HamganWarning, match="paired"):
            hamgan.GANDataModule(source)
    hamgan.GANDataModule(TensorDataset(torch.zeros(3, 2), torch.arange(3)))
    assert "labels of TensorDataset are not used" in caplog.text
    (folder / "a.csv").write_text("x,kind\n1,a\n2,b\n")
    with pytest.warns(hamgan.HamganWarning, match="'kind' are not used.*conditional true"):
        hamgan.GANDataModule(folder / "a.csv", label_column="kind")


def test_conditions_are_read_as_in_training(folder):
    trained = open_source(folder, paired=True, image_size=3)
    wanted = dict(zip(STEMS, trained.take(torch.arange(3))[1], strict=True))
    for path, count in (folder, 3), (folder / "input", 3), (folder / "input/a.bmp", 1):
        with pytest.warns(hamgan.HamganWarning, match="6×5 pixels.*3×3.*cropped.*17%"):
            source = read_conditions(path, trained.spec.condition)
        assert len(source) == count
        for name, found in zip(source.names, source.take(torch.arange(count))[0], strict=True):
            assert torch.equal(found, wanted[name.removesuffix(".bmp")])


def test_conditions_of_an_unknown_scale_are_not_read_from_files(folder):
    spec = open_source(TensorDataset(*torch.zeros(2, 3, 1, 4, 6)), paired=True).spec
    with pytest.raises(hamgan.InputError, match="scale is not known"):
        read_conditions(folder, spec.condition)
