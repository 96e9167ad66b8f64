import pickle

import numpy as np
import pytest
import torch

from hamgan.sources import numpy_files, open_source
from hamgan.support.errors import InputError

ROWS = torch.tensor([2, 0, 2])
VALUES = np.arange(600.0).reshape(200, 3)


@pytest.fixture(params=["in memory", "mapped"])
def either_size(request, monkeypatch):
    if request.param == "mapped":
        monkeypatch.setattr(numpy_files, "MAP_ABOVE_BYTES", 0)


@pytest.mark.parametrize(
    ("array", "dtype"),
    [
        (VALUES, torch.float64),
        (VALUES.astype(">f8")[::-1], torch.float64),
        (VALUES.astype(np.float16), torch.float32),
        (VALUES.astype(int), torch.float32),
        (torch.tensor(VALUES, dtype=torch.float32, requires_grad=True), torch.float32),
    ],
)
def test_numbers_are_used_as_they_are(array, dtype):
    samples, labels = open_source(array).take(ROWS)
    assert samples.tolist() == [array[row].tolist() for row in ROWS.tolist()]
    assert (samples.dtype, samples.requires_grad, labels) == (dtype, False, None)


@pytest.mark.parametrize(
    ("stored", "trained"),
    [((5, 6), (1, 5, 6)), ((5, 6, 3), (3, 5, 6)), ((3, 5, 6), (3, 5, 6)), ((7,), (7,)), ((), (1,))],
)
def test_bytes_are_scaled_and_come_back_in_their_own_shape(stored, trained):
    array = np.random.default_rng(0).integers(256, size=(3, *stored), dtype=np.uint8)
    source = open_source(array)
    samples, _ = source.take(ROWS)
    assert (samples.shape[1:], source.spec.image) == (trained, len(trained) == 3)
    assert samples.max() == pytest.approx(array[[0, 2]].max() / 255 * 2 - 1, abs=1e-6)
    assert np.array_equal(source.spec.to_data_units(samples).round(), array[ROWS])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[1, 2], [np.inf, 3]]), r"inf at index \[1, 0\]"),
        (np.ones((0, 2)), "no samples"),
        (np.ones((2, 0)), "no values"),
        (np.array(["a"]), "real numbers"),
        (torch.ones(2, dtype=torch.complex64), "complex"),
        (np.ma.masked_equal([1.0, 2.0], 2), "masked"),
    ],
)
def test_unusable_arrays(array, message):
    with pytest.raises(InputError, match=message):
        open_source(array)


@pytest.mark.parametrize("array", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4")])
def test_npy(tmp_path, either_size, array):
    np.save(tmp_path / "a.npy", array)
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "a.npy")))
    assert np.array_equal(source.take(ROWS)[0], VALUES[ROWS])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, either_size, save):
    path = tmp_path / "a.npz"
    save(path, y=np.array(["b", "b", "a", "c"] * 50), x=VALUES)
    source = open_source(path, labelled=True)
    samples, labels = source.take(ROWS)
    assert np.array_equal(samples, VALUES[ROWS])
    assert (source.spec.classes, labels.tolist()) == (("a", "b", "c"), [0, 1, 0])
    save(path, train=VALUES, test=-VALUES)
    with pytest.raises(InputError, match=r"train \(200, 3\), test.*--data.array"):
        open_source(path)
    assert np.array_equal(open_source(path, array="test").take(ROWS)[0], -VALUES[ROWS])


def test_a_large_file_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "MAP_ABOVE_BYTES", 1000)
    values = np.ones((10_000, 3))
    values[77, 1] = np.nan
    np.savez(tmp_path / "a.npz", values)
    source = open_source(tmp_path / "a.npz")
    assert len(pickle.dumps(source)) < 2000
    with pytest.raises(InputError, match=r"a.npz holds nan at index \[77, 1\]"):
        source.take(torch.tensor([3, 77]))


def test_a_fingerprint_follows_the_values_not_the_path(tmp_path, either_size):
    for name, array in {"a": VALUES, "b": VALUES, "c": VALUES + 1}.items():
        np.save(tmp_path / name, array)
    a, b, c = (open_source(tmp_path / f"{name}.npy").fingerprint() for name in "abc")
    assert a == b != c


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="pickled"):
        open_source(tmp_path / "a.npy")


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez_compressed)])
@pytest.mark.parametrize("kept", [0, 20, -9])
def test_a_cut_file_is_named(tmp_path, either_size, name, save, kept):
    path = tmp_path / name
    save(path, VALUES)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        open_source(path)
