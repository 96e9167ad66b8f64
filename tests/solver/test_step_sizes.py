import itertools
from functools import partial

import numpy as np
import pytest
import torch

import hamgan
from hamgan.compare.plan import Budget
from tests.compare.engine.test_engine import builder, together
from tests.helpers import Rotation, fit, point, rotation_data


def constants(game=None, **options):
    game, data = game or hamgan.Bilinear(), hamgan.BilinearDataModule(seed=0, **options)
    game.adapt(data)
    return game.constants(data), game, data


def chosen(method, game=None, **options):
    fit(game or hamgan.Bilinear(), hamgan.BilinearDataModule(seed=0, **options), method, 1)
    return method.choice


def test_the_papers_numbers():
    found = constants()[0]
    assert (found.L_H, found.mu_H, found.L_max) == pytest.approx((1e-4, 1e-4, 1))
    assert (found.expected_smoothness(100**2), found.expected_residual(100**2)) == (found.L_H, 0)
    decreasing = partial(hamgan.DecreasingLR, switch_step="theory")
    choice = chosen(hamgan.SHGD("theory", scheduler=decreasing))
    assert (choice.lr, choice.switch_step) == (0.5, 40_000)
    assert chosen(hamgan.LSVRHG("theory")).lr == pytest.approx(1 / 6)


@pytest.mark.parametrize("matrices", ["sparse", "positive_definite"])
def test_constants_against_explicit_hessians(matrices):
    found, game, data = constants(n=4, dim=3, matrices=matrices)
    A, b, c = data.tensors
    A = torch.diag_embed(A) if A.ndim == 2 else A

    def pair(i, j, x):
        return sum(
            u @ v / 2
            for u, v in zip(
                *[(A[k] @ x[3:] + b[k], x[:3] @ A[k] + c[k]) for k in (i, j)], strict=True
            )
        )

    pairs = [partial(pair, *ij) for ij in itertools.product(range(4), repeat=2)]
    solution = game.solution().detach()
    hessians = torch.stack([torch.func.hessian(each)(solution) for each in pairs])
    gradients = torch.stack([torch.func.grad(each)(solution) for each in pairs])
    spectrum = torch.linalg.eigvalsh(hessians.mean(0))
    assert (found.mu_H, found.L_H) == pytest.approx(spectrum[[0, -1]].tolist())
    assert found.L_max == pytest.approx(torch.linalg.eigvalsh(hessians).abs().max().item())
    assert found.noise == pytest.approx(gradients.square().sum(1).mean().item())
    means_of_two = torch.stack([sum(two) / 2 for two in itertools.combinations(gradients, 2)])
    assert found.relative_noise(2) * found.distance == pytest.approx(
        means_of_two.square().sum(1).mean().item()
    )


def test_matrices_that_break_the_theorems_assumption_get_a_warning():
    with pytest.warns(UserWarning, match="cannot be confirmed"):
        assert chosen(hamgan.SHGD("theory"), arrays={"A": [[[1.0]], [[-0.9]]]}).bound == {}


@pytest.mark.parametrize("decreasing", [False, True])
def test_the_mean_stays_under_the_bound(decreasing):
    scheduler = {"class_path": "DecreasingLR", "init_args": {"switch_step": "theory"}}
    arguments = {"lr": "theory"} | ({"scheduler": scheduler} if decreasing else {})
    data = {"class_path": "BilinearDataModule", "init_args": {"n": 3, "dim": 3}}
    outcomes = together(
        builder("SHGD", arguments, Budget("steps", 600, 6), "Bilinear", data), range(10)
    )
    distance, bound = (
        np.mean([[row[key] for row in outcome.rows] for outcome in outcomes], axis=0)
        for key in ("distance/optimum_relative", "bound/distance/optimum_relative")
    )
    assert (distance <= bound).all()
    assert bound[-1] < 20 * distance[-1]


def test_the_sufficiently_bilinear_condition():
    assert constants(hamgan.SufficientlyBilinear(7))[0].mu_H == pytest.approx(
        (0.07**2 - 0.06**2) / 2
    )
    with pytest.raises(hamgan.InputError, match="not sufficiently bilinear"):
        constants(hamgan.SufficientlyBilinear(5.9))


def test_supplied_constants_give_the_theorems_steps():
    def choice(method):
        game = hamgan.SufficientlyBilinear(supplied={"L_H": 2, "mu_H": 1, "L_max": 4})
        return chosen(method, game, n=3, dim=3)

    assert choice(hamgan.SHGD("theory")).lr == pytest.approx(1 / 18)
    restarting = choice(hamgan.LSVRHG("theory", p=0.06, restart_every="theory"))
    assert restarting.lr == pytest.approx(0.06 ** (2 / 3) / 288 ** (1 / 3))
    assert restarting.restart_every == 173


class Scaled(Rotation):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def losses(self, batch):
        return super().losses([self.scale * batch[0]])


@pytest.mark.parametrize("kind", [hamgan.LSVRHG, hamgan.HGD, hamgan.SHGD, hamgan.Extragradient])
def test_auto_converges_whatever_the_scale_of_the_losses(kind):
    games = [Scaled(100), Scaled(0.01)]
    for game in games:
        fit(game, rotation_data(), kind("auto"), 100)
    torch.testing.assert_close(*map(point, games))
    assert point(games[0]).norm() < 0.2


def test_auto_says_what_it_chose_and_counts_its_cost(command):
    result = command("fit --config bilinear --method SHGD --method.lr auto --trainer.max_steps 1")
    assert "lr: auto chose 0.4," in result.err
    trainer = fit(Rotation(), rotation_data(), hamgan.SHGD("auto"), 1)
    assert trainer.callback_metrics["cost/gradients"] == 2 + 4 * 2 * 7


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (hamgan.SHGD("theory"), "Rotation does not give"),
        (hamgan.SHGD("auto", optimizer=torch.optim.Adam), "plain steps"),
        (hamgan.LSVRHG(0.1, restart_every="theory"), "needs lr: theory"),
        (
            hamgan.SHGD(0.1, scheduler=partial(hamgan.DecreasingLR, switch_step="theory")),
            "needs SHGD",
        ),
    ],
)
def test_what_cannot_be_chosen_says_why(method, cause):
    with pytest.raises(hamgan.InputError, match=cause):
        fit(Rotation(), rotation_data(), method, 1)
