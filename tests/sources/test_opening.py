import gzip
import math
import pickle
import statistics
import struct

import numpy as np
import pytest
import torch
from sklearn import datasets

from hamgan.sources import open_source, packaged
from hamgan.support.errors import InputError


def everything(source):
    return source.take(torch.arange(len(source)))


@pytest.mark.parametrize(
    ("name", "modes", "deviation"),
    [
        (
            "ring",
            [(math.cos(k * math.tau / 8), math.sin(k * math.tau / 8)) for k in range(8)],
            0.02,
        ),
        ("grid", [(x / 2, y / 2) for x in range(-2, 3) for y in range(-2, 3)], 0.0125),
    ],
)
def test_mixtures(name, modes, deviation):
    state = torch.get_rng_state()
    source = open_source(name, labelled=True)
    points, labels = everything(source)
    assert np.allclose(source.spec.modes, modes)
    assert labels.bincount().tolist() == [10_000 // len(modes)] * len(modes)
    assert (points - torch.tensor(modes)[labels]).std() == pytest.approx(deviation, rel=0.02)
    assert source.spec.mode_deviation == deviation
    assert torch.equal(everything(open_source(name))[0], points)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_fingerprint_does_not_change_between_machines_or_versions():
    assert open_source("ring").fingerprint() == "e101c9d3ef31758e"


def test_digits():
    source, data = open_source("digits", labelled=True), datasets.load_digits()
    samples, labels = everything(source)
    assert (samples.dtype, samples.min(), samples.max()) == (torch.float32, -1, 1)
    assert np.array_equal(source.spec.to_data_units(samples), data.images[:, None])
    assert np.array_equal(labels, data.target)
    assert source.spec.image and source.spec.bounded


def test_mnist():
    source = open_source("mnist", labelled=True)
    samples, labels = everything(source)
    assert (samples.shape, samples.min(), samples.max()) == ((5000, 1, 28, 28), -1, 1)
    assert labels.bincount().tolist() == [500] * 10


def test_mnist_without_its_package(monkeypatch):
    monkeypatch.setattr(packaged, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install mlxtend"):
        open_source("mnist")


@pytest.mark.parametrize(
    ("name", "first"), [("iris", 5.1), ("wine", 14.23), ("diabetes", 59), ("breast_cancer", 17.99)]
)
def test_packaged_tables_keep_their_own_units(name, first):
    source = open_source(name)
    samples, labels = everything(source)
    assert source.spec.to_data_units(samples)[0, 0] == pytest.approx(first)
    assert np.allclose(samples.std(0, correction=0), 1)
    assert labels is None and not source.spec.classes


def test_a_table_is_standardised_and_scaled_back(tmp_path):
    path = tmp_path / "table.CSV"
    path.write_text("a,same,kind,huge\n1,0.1,10,1e300\n2,0.1,2,-1e300\n6,0.1,10,0\n")
    source = open_source(path, labelled=True, label_column="kind")
    samples, labels = everything(pickle.loads(pickle.dumps(source)))
    assert (source.spec.columns, source.spec.classes) == (("a", "same", "huge"), ("2", "10"))
    assert labels.tolist() == [1, 0, 1]
    assert np.allclose(samples[:, 0] * statistics.pstdev([1, 2, 6]), [-2, -1, 3])
    assert samples[:, 1].tolist() == [0, 0, 0]
    back = source.spec.to_data_units(samples + torch.tensor([0, 5, 0]))
    assert np.allclose(back, [[1, 0.1, 1e300], [2, 0.1, -1e300], [6, 0.1, 0]])


def test_a_tables_fingerprint_follows_its_values(tmp_path):
    def fingerprint(name, text):
        (tmp_path / name).write_text(text)
        return open_source(tmp_path / name).fingerprint()

    first = fingerprint("a.csv", "x,y\n1.5,2\n3,4\n")
    assert fingerprint("b.txt", "x;y\n1,5;2\n3;4\n") == first
    assert fingerprint("c.csv", "x,y\n1.5,4\n3,8\n") != first


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress)])
def test_an_idx_folder(tmp_path, suffix, pack):
    pictures = struct.pack(">4I", 2051, 2, 2, 3) + bytes(range(12))
    path = tmp_path / f"train-images-idx3-ubyte{suffix}"
    path.write_bytes(pack(pictures))
    (tmp_path / "t10k-images-idx3-ubyte").write_bytes(b"")
    with pytest.raises(InputError, match="labels-idx1-ubyte"):
        open_source(tmp_path, labelled=True)
    (tmp_path / f"train-labels.idx1-ubyte{suffix}").write_bytes(
        pack(struct.pack(">2I2B", 2049, 2, 7, 3))
    )
    source = open_source(tmp_path, labelled=True)
    samples, labels = everything(source)
    assert np.allclose(source.spec.to_data_units(samples).flatten(), range(12), atol=1e-4)
    assert (source.spec.shape, source.spec.classes) == ((1, 2, 3), ("3", "7"))
    assert labels.tolist() == [1, 0]
    path.write_bytes(pack(pictures)[:-3])
    with pytest.raises(InputError, match=r"train-images.*good copy"):
        open_source(tmp_path)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("rings", {}, "no file or folder.*ring, grid"),
        ("", {}, "must be a name"),
        ([1.0], {}, "must be a name"),
        (__file__, {}, "not a kind of file"),
        ("ring", {"columns": ["x"]}, "--data.columns does not apply to ring"),
        ("iris", {"header": False}, "--data.header does not apply"),
        ("diabetes", {"labelled": True}, "no class labels"),
        (torch.ones(2, 2), {"labelled": True}, "TensorDataset"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        open_source(source, **options)
