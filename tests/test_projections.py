import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from torch.fx.experimental.proxy_tensor import make_fx

import hamgan
from hamgan.projections import ball, box, simplex

EACH = {"simplex": simplex, "ball": lambda x: ball(x, 1.5), "box": lambda x: box(x, -0.5, 0.3)}


def points(count=20, size=6):
    generator = torch.Generator().manual_seed(0)
    sizes = torch.logspace(-2, 1, count, dtype=torch.float64)[:, None]
    return sizes * torch.randn(count, size, dtype=torch.float64, generator=generator)


def test_the_simplex_agrees_with_a_search_for_its_threshold():
    for x, found in zip(points().numpy(), simplex(points()), strict=True):
        shift = brentq(lambda t, x=x: np.maximum(x - t, 0).sum() - 1, -99, 99, xtol=1e-15)
        np.testing.assert_allclose(found, np.maximum(x - shift, 0), atol=1e-14)


def test_the_simplex_takes_ties_huge_entries_and_one_entry():
    assert simplex(torch.tensor([3.0, 3.0, -torch.inf])).tolist() == [0.5, 0.5, 0]
    assert simplex(torch.tensor([1e30, 0.0])).tolist() == [1, 0]
    assert simplex(torch.tensor([-7.0])).tolist() == [1]
    assert simplex(torch.tensor([torch.nan, 1.0])).isnan().all()


def test_the_ball_and_the_box():
    assert ball(torch.tensor([[3.0], [4.0]]), 2.5).tolist() == [[1.5], [2]]
    zero = torch.zeros(2, requires_grad=True)
    assert torch.autograd.grad(ball(zero, 2).sum(), zero)[0].tolist() == [1, 1]
    assert box(torch.tensor([-1.0, 5, 5]), 0, torch.tensor([1, 2, 9])).tolist() == [0, 2, 5]
    assert box(torch.tensor([-1.0, 5]), high=0).tolist() == [-1, 0]


@pytest.mark.parametrize("name", EACH)
def test_a_projection_can_be_derived_twice_traced_and_vmapped(name):
    project, xs = EACH[name], points()
    wanted = torch.stack([project(x) for x in xs])
    traced = make_fx(project)(xs[0])
    torch.testing.assert_close(torch.stack([traced(x) for x in xs]), wanted)
    torch.testing.assert_close(torch.vmap(project)(xs), wanted)
    torch.testing.assert_close(torch.vmap(project)(wanted), wanted)
    for x in xs[::6]:
        assert torch.autograd.gradcheck(project, x.clone().requires_grad_())
        assert torch.autograd.gradgradcheck(project, x.clone().requires_grad_())


@pytest.mark.parametrize(
    "call", [lambda x: simplex(x[0]), lambda x: ball(x, 0), lambda x: box(x, 1, 0)]
)
def test_an_empty_set_is_refused(call):
    with pytest.raises(hamgan.InputError):
        call(torch.ones(2))
