import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import TensorDataset

import hamgan
from hamgan.core.draw import Batch, Draw
from hamgan.methods.estimators import biased, unbiased
from tests.helpers import point


class ThreePlayers(hamgan.Game):
    """Neither zero-sum nor quadratic, so that J is not symmetric in any block."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.ParameterList(
            torch.randn(size, dtype=torch.float64) for size in (2, 1, 2)
        )

    def players(self):
        return [[x] for x in self.x]

    def losses(self, batch):
        return three_losses(torch.cat(list(self.x)), batch[0])


def three_losses(x, a):
    return tuple(torch.tanh(a[:, k] @ x + x.prod() * k).square().mean() for k in range(3))


def dense_gradient(x, a):
    """∇H by torch.func, which shares no code with the field."""

    def hamiltonian(x):
        rows = torch.func.jacrev(lambda x: torch.stack(three_losses(x, a)))(x)
        return torch.cat([rows[0, :2], rows[1, 2:3], rows[2, 3:]]).square().sum() / 2

    return torch.func.grad(hamiltonian)(x)


def problem(seed, n, **options):
    torch.manual_seed(seed)
    game, a = ThreePlayers(), 0.5 * torch.randn(n, 3, 5, dtype=torch.float64)
    return (
        hamgan.Field(game, hamgan.FiniteSumDataModule(TensorDataset(a), **options)),
        point(game),
        a,
    )


def mean_over_pairs(estimator, field, x, a):
    pairs = itertools.product(range(len(a)), repeat=2)
    draws = [Draw(Batch([a[list(pair)]], 2, 0), 1) for pair in pairs]
    return torch.stack([estimator(field, x, draw)[1] for draw in draws]).mean(0)


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(seed=st.integers(0, 1000), n=st.integers(1, 4))
def test_the_mean_over_all_pairs_is_the_gradient(seed, n):
    field, x, a = problem(seed, n)
    torch.testing.assert_close(mean_over_pairs(unbiased, field, x, a), dense_gradient(x, a))


def test_the_biased_estimator_is_biased():
    field, x, a = problem(0, 4)
    exact = dense_gradient(x, a)
    assert (mean_over_pairs(biased, field, x, a) - exact).norm() > 0.1 * exact.norm()


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(seed=st.integers(0, 1000), n=st.integers(1, 12), chunk_size=st.integers(1, 13))
def test_a_full_pass_does_not_depend_on_its_chunks(seed, n, chunk_size):
    field, x, a = problem(seed, n, chunk_size=chunk_size)
    torch.testing.assert_close(field.full_gradient(x)[1], dense_gradient(x, a), rtol=0, atol=1e-12)
    assert field.cost == 2 * n


@pytest.mark.parametrize("estimator", [biased, unbiased])
def test_micro_batches_give_the_same_direction(estimator):
    (whole, x, _), (split, _, _) = (
        problem(0, 9, batch_size=5, micro_batch_size=m) for m in (None, 3)
    )
    draw = whole.data.draw(0)
    torch.testing.assert_close(
        estimator(split, x, draw), estimator(whole, x, draw), rtol=0, atol=1e-13
    )
    assert split.cost == whole.cost


def test_a_minibatch_of_all_pairs_is_the_gradient():
    field, x, a = problem(0, 3, pairs=9)
    d, _ = hamgan.SHGD().direction(field, x, {}, field.data.draw(5), None)
    torch.testing.assert_close(d, dense_gradient(x, a))


def test_minibatch_pairs_are_distinct_and_uniform():
    indices = problem(0, 3, pairs=4)[0].data.block(0).indices[..., 0]
    codes = 3 * indices[..., 0] + indices[..., 1]
    assert all(len(set(step)) == 4 for step in codes)
    np.testing.assert_allclose(np.bincount(codes.ravel()) / codes.size, 1 / 9, atol=0.02)


def test_the_game_is_left_as_it_was():
    field, x, _ = problem(0, 3)
    field.full_gradient(x + 1)
    assert torch.equal(point(field.game), x)
    assert all(parameter.grad is None for parameter in field.game.parameters())
