"""A wrong end is prevented, or is given its true cause."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.projections import ball, simplex
from tests.formulas import Formula
from tests.helpers import fit, point


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.RMSprop])
@pytest.mark.parametrize(("project", "wanted"), [(ball, [0.6, 0.8]), (simplex, [0.25, 0.75])])
def test_an_adaptive_optimiser_ends_at_the_constrained_solution(optimizer, project, wanted):
    target = torch.tensor([1.5, 2])
    game = Formula(
        lambda x, y: (x - target).square().sum() - y @ y, [0.0, 0], [0.0], project=[project]
    )
    fit(game, None, hamgan.SGDA(0.02, optimizer=optimizer), 120)
    assert point(game)[:2].tolist() == pytest.approx(wanted, abs=0.015)


@pytest.mark.parametrize("project", [lambda p: p.softmax(0), lambda p: p.abs() / p.abs().sum()])
def test_a_projection_that_is_not_the_nearest_point_is_named(project):
    game = Formula(lambda p, y: p @ p - y @ y, [0.2, 0.3, 0.5], [1.0], project=[project])
    with pytest.warns(hamgan.HamganWarning, match="nearest allowed point"):
        fit(game, None, hamgan.SGDA(), 1)


@pytest.mark.parametrize(
    ("player", "kind"),
    [(lambda m: m, "module"), (lambda m: [m], "module"), (nn.Module.named_parameters, "tuple")],
)
def test_what_is_given_in_place_of_parameters_is_named(player, kind):
    game = Formula(None, [1.0], [1.0])
    game.players = lambda: (player(game.x), [])
    with pytest.raises(hamgan.InputError, match=rf"as a {kind}, .*parameters\(\)"):
        fit(game, None, hamgan.SGDA(), 1)


class ByClass(Formula):
    def losses(self, batch):
        (x, y), (values,) = self.x, batch
        g = self.value(x, values) - y @ y
        return g, -g


def of_positive_rows(x, values):
    return (x - values[values > 0]).square().mean()


@pytest.mark.parametrize(
    ("value", "last", "lr", "cause"),
    [
        (of_positive_rows, 1, 0.1, "step [1-9][0-9]*. The step size is not the cause.*class"),
        (lambda x, values: (x - values).square().mean(), torch.nan, 0.1, "data holds NaN"),
        (lambda x, values: (x - 1).abs().sqrt().sum(), 1, 0.1, "derivatives are not"),
        (lambda x, values: (x - values).pow(4).mean(), 1, 10, "ten times smaller"),
    ],
)
def test_nan_is_blamed_on_its_cause(value, last, lr, cause):
    data = TensorDataset(torch.tensor([2.0, -1, 1, -1, 3, last]))
    data = hamgan.FiniteSumDataModule(data, batch_size=2, seed=0)
    with pytest.raises(hamgan.DivergedError, match=cause):
        fit(ByClass(value, [1.0], [1.0]), data, hamgan.SGDA(lr, checks="off"), 200)
