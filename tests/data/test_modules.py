import random

import numpy as np
import pytest
import torch
from scipy.stats import chisquare, kstest

import hamgan
from tests.helpers import Rotation, assert_equal, fit, matrices, method, point, rotation_data


class Augmented(torch.utils.data.Dataset):
    def __len__(self):
        return 7

    def __getitem__(self, k):
        noise = torch.randn(()) + np.random.randn() + random.random()
        return {"a": matrices()[k] + 0.1 * noise, "name": f"item {k}"}


class ByKey(Rotation):
    def losses(self, batch):
        assert len(batch["name"]) == len(batch["a"])
        return super().losses([batch["a"]])


def test_workers_do_not_change_the_run():
    games = [ByKey(), ByKey()]
    for workers, game in zip((0, 2), games, strict=True):
        data = hamgan.FiniteSumDataModule(Augmented(), batch_size=2, seed=3, num_workers=workers)
        fit(game, data, method("LSVRHG"), 12)
    assert_equal(*map(point, games))


def test_a_draw_depends_on_the_seed_and_the_step_alone():
    first, second = rotation_data(batch_size=4), rotation_data(batch_size=4)
    for step in 3, 5000, 0:
        second.draw(step)
    assert_equal(first.draw(700).joined.data, second.draw(700).joined.data)
    assert first.draw(700).coins == second.draw(700).coins != rotation_data(seed=1).draw(700).coins


def test_i_and_j_are_independent_and_uniform():
    indices = rotation_data(batch_size=10).block(0).indices[:, 0]
    assert chisquare(np.bincount((7 * indices[:, 0] + indices[:, 1]).ravel())).pvalue > 0.01


def test_latents_are_fixed_or_fresh():
    def latents(kind, step):
        data = hamgan.GANDataModule(torch.zeros(1, 2), 500, batch_size=4, latents=kind, seed=0)
        return data.draw(step).joined.data[1]

    assert len(torch.cat([latents("fixed", 0), latents("fixed", 1)]).unique(dim=0)) == 1
    fresh = torch.cat([latents("fresh", 0), latents("fresh", 1)])
    assert kstest(fresh.flatten(), "norm").pvalue > 0.01
    assert (torch.corrcoef(fresh) - torch.eye(16)).abs().max() < 0.2


def test_the_papers_matrices_are_not_stored_densely():
    A, b, c = hamgan.BilinearDataModule(n=300, dim=300, seed=0).tensors
    assert_equal(A, torch.eye(300, dtype=torch.float64))
    assert torch.cat([b, c]).var() == pytest.approx(1 / 300, rel=0.02)


def test_variants():
    A, b, c = hamgan.BilinearDataModule(5, 4, "positive_definite", interpolated=True).tensors
    torch.testing.assert_close(A, A.mT)
    assert torch.linalg.eigvalsh(A).min() > 0
    assert not b.any()
    assert not c.any()
    plain, scaled = (hamgan.BilinearDataModule(3, 3, seed=0, offset_scale=s) for s in (1, 7))
    assert_equal(scaled.tensors[1], 7 * plain.tensors[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: hamgan.BilinearDataModule(arrays={"A": np.ones((2, 3, 4)), "b": [[1]]}),
            r"\(2, 3\)",
        ),
        (lambda: hamgan.BilinearDataModule(arrays={"A": [[[np.nan]]]}), "finite"),
        (lambda: hamgan.BilinearDataModule(arrays={"a": [[[1]]]}), "must hold A"),
        (lambda: hamgan.BilinearDataModule(arrays="missing.npz"), "missing.npz"),
        (lambda: hamgan.BilinearDataModule(n=10**6, dim=10**6), "limit"),
        (lambda: hamgan.FiniteSumDataModule([]), "empty"),
        (lambda: hamgan.FiniteSumDataModule(iter([1])), "__len__"),
        (lambda: rotation_data(batch_size=0), "batch_size"),
        (lambda: rotation_data(pairs=50).sampling, "only 7² pairs"),
        (lambda: rotation_data(pairs=2, batch_size=2).sampling, "batch_size 1"),
    ],
)
def test_bad_data_says_why(make, message):
    with pytest.raises(hamgan.InputError, match=message):
        make()


def fingerprint(items):
    return hamgan.FiniteSumDataModule(items).fingerprint()


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_fingerprint_follows_values_of_any_size_but_not_their_last_bits(scale):
    values = scale * torch.tensor([1.0, 2.3, -4.5], dtype=torch.float64)
    assert fingerprint(values) == fingerprint(values * (1 - 1e-15)) != fingerprint(values * 1.01)


def test_a_fingerprint_follows_whole_numbers_and_text():
    assert fingerprint([100_000, 5]) != fingerprint([100_001, 5])
    assert fingerprint([{"name": "a"}]) != fingerprint([{"name": "b"}])
