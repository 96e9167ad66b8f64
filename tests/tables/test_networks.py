import numpy as np
import pandas as pd
import pytest
import torch

from hamgan import TableDataModule
from hamgan.tables.networks import RowHead


@pytest.fixture(scope="module")
def head():
    """One score, gated by a choice of two; then a choice of three."""
    frame = pd.DataFrame({"x": np.r_[np.zeros(30), np.arange(1, 71)], "c": list("aaaaaabbbc") * 10})
    return RowHead(TableDataModule(frame).table.schema, temperature=0.5).double()


def inputs(rows):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(rows, 11, generator=generator, dtype=torch.float64).split([6, 5], 1)


def test_it_is_a_softmax_for_each_choice(head):
    outputs, noise = inputs(20)
    gumbel = -(-torch.distributions.Normal(0, 1).cdf(noise).log()).log()
    merits = (outputs[:, 1:] + torch.tensor([0.3, 0.7, 0.6, 0.3, 0.1]).log() + gumbel) / 0.5
    first, second = (part.softmax(1) for part in merits.split([2, 3], 1))
    wanted = torch.cat([outputs[:, :1] * first[:, 1:], first, second], 1)
    torch.testing.assert_close(head(outputs, noise), wanted, atol=1e-6, rtol=0)


def test_hard_choices_start_at_the_datas_shares(head):
    outputs, noise = inputs(40_000)
    chosen = head(0 * outputs, noise, hard=True)[:, 1:]
    assert chosen.unique().tolist() == [0, 1]
    np.testing.assert_allclose(chosen.mean(0), [0.3, 0.7, 0.6, 0.3, 0.1], atol=0.01)


def test_both_derivatives_are_right(head):
    outputs, noise = inputs(3)
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert check(lambda given: head(given, noise), outputs.clone().requires_grad_())
