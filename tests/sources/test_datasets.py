import pickle
import random
from itertools import islice

import numpy as np
import pytest
import torch
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from hamgan.sources import open_source
from hamgan.support.errors import InputError


class Items(Dataset):
    def __init__(self, items, classes=None):
        self.items, self.classes = items, classes

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


class Noisy(Items):
    def __getitem__(self, index):
        return torch.rand(2) + random.random() + np.random.rand()


class Flow(IterableDataset):
    def __init__(self, items, classes=None):
        self.items, self.classes = items, classes

    def __iter__(self):
        yield from self.items


def test_labels_are_counted_or_declared():
    values = torch.arange(6.0, dtype=torch.float64).reshape(3, 2)
    source = open_source(TensorDataset(values, torch.tensor([7, 3, 7])), labelled=True)
    samples, labels = source.take(torch.tensor([1, 2]))
    assert (samples.tolist(), samples.dtype) == ([[2, 3], [4, 5]], torch.float64)
    assert (source.spec.classes, labels.tolist()) == (("3", "7"), [0, 1])
    source = open_source(Items([(values[0], 1), (values[1], "a")], ["a", "b"]), labelled=True)
    assert source.take(torch.arange(2))[1].tolist() == [1, 0]


@pytest.mark.parametrize("item", [(1.0, 2.0), [1, 2], np.array([1, 2]), (np.array([1, 2]), "a")])
def test_forms_of_one_sample(item):
    samples, labels = open_source(Items([item])).take(torch.tensor([0]))
    assert (samples.tolist(), samples.dtype, labels) == ([[1, 2]], torch.float32, None)


def test_a_random_dataset_has_one_fingerprint_and_opening_it_draws_nothing():
    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    before = states()
    first = open_source(Noisy(range(5))).fingerprint()
    assert states() == before
    Noisy(range(5))[0]
    assert open_source(Noisy(range(5))).fingerprint() == first


@pytest.mark.parametrize(
    ("dataset", "labelled", "message"),
    [
        (Items([]), False, "empty"),
        (Dataset(), False, "__len__"),
        (Items([{"x": 1}]), False, "item 0 holds dict"),
        (Items([torch.ones(2), torch.ones(3)]), False, r"item 1 .*\(3,\)"),
        (Items([torch.ones(2), torch.ones(2) / 0]), False, r"inf at index \[1, 0\]"),
        (Items([torch.ones(2)] * 2), True, "no class labels"),
        (Items([(torch.ones(2), 0.5)] * 2), True, "not a class"),
        (Items([(torch.ones(2), 2)] * 2, ["a", "b"]), True, "from 0 to 1"),
        (Flow([]), False, "empty"),
        (Flow([(torch.ones(2), 0)]), True, "`classes`"),
    ],
)
def test_refusals(dataset, labelled, message):
    with pytest.raises(InputError, match=message):
        open_source(dataset, labelled=labelled).take(torch.arange(2))


def test_a_stream_starts_again():
    stream = open_source(Flow([(torch.ones(1), 1), (torch.zeros(1), 0)], "ab"), labelled=True)
    for each in (pickle.loads(pickle.dumps(stream)), stream, stream):
        taken = [(sample.item(), label) for sample, label in islice(each.samples(), 3)]
        assert taken == [(1, 1), (0, 0), (1, 1)]


def test_a_stream_that_runs_once_loses_nothing_and_then_says_so():
    samples = open_source(Flow(iter([1.0, 2.0]))).samples()
    assert [sample.tolist() for sample, _ in islice(samples, 2)] == [[1], [2]]
    with pytest.raises(InputError, match="cannot start again"):
        next(samples)
