"""Implicit against independent answers. scripts/checks/implicit.py tries far more instances."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset

import hamgan
from hamgan.projections import ball, box, simplex
from scripts.benchmarks.minmax_games import RECIPES, instance, rescaled
from tests.formulas import Formula
from tests.helpers import Iterates, assert_equal, fit, point, scalars, summary


def solve(game, data=None, *callbacks, steps=60, **options):
    fit(game, data, method := hamgan.Implicit(**options), steps, *callbacks)
    return method


def assert_solves(case, answer, tolerance=1e-6):
    assert solve(case.game, case.data).outcome.kind == "solved"
    assert case.error(answer) < tolerance


@pytest.mark.parametrize("name", RECIPES)
def test_float32_ends_at_its_own_rounding(name):
    case = instance(name, seed=1)
    case.game.float()
    assert_solves(case, case.answer(), 2e-5)


@pytest.mark.parametrize(
    ("name", "losses", "features"),
    [
        ("instruments", (1, 1), "mixed"),
        ("policy_evaluation", (1e-4, 1e-4), 1e4),
        ("auc", (1e4, 1e4), "mixed"),
        ("lagrangian", (1e-4, 1), "mixed"),
        ("worst_group", (1e4, 1e4), 1e4),
        ("matrix_game", (1e4, 1e-4), 1),
    ],
)
def test_the_scales_of_losses_and_features_do_not_matter(name, losses, features):
    case = instance(name, seed=2)
    answer = case.answer()
    assert_solves(rescaled(case, losses, features), answer)


@pytest.mark.parametrize("shape", [(1, 4), (3, 12), (9, 9)])
def test_matrix_games_with_ties(shape):
    game = instance("matrix_game", rows=shape[0], columns=shape[1]).game
    game.payoff.round_()
    assert solve(game).outcome.kind == "solved"
    assert game.metrics()["distance/duality_gap"] < 1e-12


def test_a_singular_game_ends_at_its_nearest_solution():
    A = torch.tensor([[1.0, 2, 3], [2, 4, 6]], dtype=torch.float64)
    solve(game := Formula(lambda x, y: (x - 1) @ A @ y, [0.0, 0], [1.0, 0, 0]))
    x, y = torch.linalg.pinv(A.T) @ A.sum(0), torch.eye(3)[0] - torch.linalg.pinv(A) @ A[:, 0]
    torch.testing.assert_close(point(game), torch.cat([x, y]), rtol=0, atol=1e-6)


def cournot(*amounts):
    return [(q * (2 * k - 6 + sum(amounts))).sum() for k, q in enumerate(amounts)]


def wells(x, y):
    return (x**4 / 4 - x**2 / 2).sum() - y @ y


CLOSED_FORMS = {
    "at the solution": (
        lambda x, y: (x - 1 / 3) @ (3 * y - 0.1),
        [[1 / 3], [0.1 / 3]],
        [1 / 3, 1 / 30],
    ),
    "from far away": (lambda x, y: (x - 1) @ (y - 2), [[1e9], [1e9]], [1, 2]),
    "a curved valley": (
        lambda x, y: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 - y @ y,
        [[-1.2, 1], [1.0]],
        [1, 1, 0],
    ),
    "NaN at a trial point": (
        lambda x, y: (x - 2 * x.sqrt()).sum() - y @ y,
        [[900.0], [1.0]],
        [1, 0],
    ),
    "J is NaN at the start": (
        lambda x, y: (x.abs() ** 1.5 - 3 * x - y**2).sum(),
        [[0.0], [1.0]],
        [4, 0],
    ),
    "beside a saddle": (wells, [[1e-4, -1e-2], [1.0]], [1, -1, 0]),
    "beside a saddle, in a box": (wells, [[1e-2], [1.0]], [0.5, 0], [lambda x: box(x, -0.5, 0.5)]),
    "linear on a ball": (
        lambda x, y: 3 * x[0] + 4 * x[1] - y @ y,
        [[0.0, 0], [1.0]],
        [-0.6, -0.8, 0],
        [ball],
    ),
    "four firms": (cournot, [[1.0]] * 4, [8 / 3, 2 / 3, 0, 0], [lambda q: box(q, 0)] * 4),
    "one way": (
        lambda a, b: ((a[0] - 1) ** 2, (b - 1e3 * a).square().sum()),
        [[0.0], [0.0]],
        [1, 1e3],
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    value, start, wanted, *project = CLOSED_FORMS[name]
    game = Formula(value, *start, project=project[0] if project else ())
    assert solve(game, checks="off").outcome.kind == "solved"
    assert point(game).tolist() == pytest.approx(wanted, abs=1e-9)


def test_it_is_not_drawn_into_a_spiral_that_descent_ascent_leaves():
    def spiral():
        return Formula(lambda x, y: x @ y - 0.1 * (x @ x - y @ y), [0.1], [0.1])

    assert "circling" in solve(game := spiral(), steps=10).outcome.advice
    assert point(game).norm() > 0.15
    assert solve(game := spiral(), avoid_unstable=False).outcome.kind == "solved"
    assert point(game).norm() < 1e-12


@pytest.mark.parametrize(
    ("value", "project", "cause"),
    [
        (lambda x, y: x.sum() - y @ y, (), "no solution"),
        (lambda x, y: x @ x + y[0] * (x @ x + 1), [None, lambda y: box(y, 0)], "no solution"),
        (lambda x, y: softplus(-x).sum() - y @ y, (), "grow without bound"),
        (lambda x, y: (x - 0.3).abs().sum() - y @ y, (), "smooth"),
        (lambda x, y: -(x - 1) @ (x - 1) - y @ y, (), "unstable equilibrium"),
    ],
)
def test_a_game_that_it_cannot_solve_ends_with_the_cause(value, project, cause):
    with pytest.warns(hamgan.HamganWarning, match=f"Stalled: .*{cause}"):
        method = solve(game := Formula(value, [1.0], [1.0], project=project).float())
    assert method.outcome.kind == "stalled" and point(game).isfinite().all()
    assert game.trainer.global_step < 60


def test_a_step_solves_its_equation_and_every_pass_is_counted():
    data, game = hamgan.GaussianDataModule(n=50, seed=0), hamgan.GaussianGAN("saturating")
    method = solve(game, data, iterates := Iterates(), steps=1)
    (x, y), field, logged = iterates.points, hamgan.Field(game, data), method.latest
    h = 1e-6 * (x - y)
    product = (field.full_xi(x + h) - field.full_xi(x - h)) / 2e-6
    xi = field.full_xi(x)
    assert ((x - y) / logged["implicit/gamma"] + product - xi).norm() <= 0.05 * xi.norm()
    assert logged["implicit/hamiltonian"] == pytest.approx(field.full_xi(y).square().sum() / 2)
    assert method.solver.cost >= 50 * (logged["implicit/products"] + 2) > 100


def test_chunks_change_nothing_and_losses_that_they_would_change_are_named():
    whole, in_chunks = instance("auc", n=90), instance("auc", n=90, chunk_size=40)
    assert_solves(in_chunks, whole.answer(), 1e-12)

    class Squared(Formula):
        def losses(self, batch):
            g = (self.x[0] - batch[0]).mean() ** 2 * self.x[0].exp().sum() - self.x[1] @ self.x[1]
            return g, -g

    data = hamgan.FiniteSumDataModule(TensorDataset(torch.arange(8.0)), chunk_size=4, seed=0)
    with pytest.warns(hamgan.HamganWarning, match="chunk_size to 8"):
        solve(Squared(None, [1.0], [1.0]), data, steps=1)


def test_a_parameter_that_is_frozen_on_the_way_stays():
    game = Formula(lambda x, y: (x.exp() + x * y - y**2 / 2).sum(), [3.0], [1.0])
    freeze = LambdaCallback(on_train_batch_end=lambda *_: game.x[0].requires_grad_(False))
    assert solve(game, None, freeze, iterates := Iterates()).outcome.kind == "solved"
    assert point(game).tolist() == pytest.approx([float(iterates.points[1][0])] * 2, abs=1e-14)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    def run(steps, **options):
        case = rescaled(instance("worst_group", n=60, features=3), (1, 1), "mixed")
        return fit(case.game, case.data, hamgan.Implicit(), steps, **options)

    run(3).save_checkpoint(tmp_path / "a")
    whole, resumed = run(60), run(60, ckpt_path=tmp_path / "a")
    assert 4 < whole.global_step == resumed.global_step < 60
    assert_equal(point(resumed.lightning_module), point(whole.lightning_module))
    assert_equal(resumed.callback_metrics, whole.callback_metrics)


@pytest.mark.parametrize(
    "options", [{"lr": 0.01}, {"compile": True}, {"optimizer": torch.optim.Adam}, {"gamma": 1}]
)
def test_arguments_that_do_not_apply_are_refused(options):
    with pytest.raises(hamgan.InputError, match=f"Implicit takes no {next(iter(options))}"):
        hamgan.Implicit(**options)


def test_other_misuses_are_refused():
    with pytest.raises(hamgan.InputError, match="avoid_unstable"):
        hamgan.Implicit(0.1)
    with pytest.raises(hamgan.InputError, match="inside Lookahead"):
        fit(Formula(wells, [1.0], [1.0]), None, hamgan.Lookahead(hamgan.Implicit()), 1)
    game = Formula(wells, [1.0], [1.0], project=[lambda x: simplex(torch.tensor(x.numpy()))])
    with pytest.raises(hamgan.InputError, match="cannot be differentiated"):
        solve(game)


@pytest.mark.parametrize("config", ["satgan", "wgan", "nsgan", "bilinear", "sufficiently_bilinear"])
def test_it_replaces_the_method_of_a_shipped_config(config, command):
    ended = command(f"fit --config {config} --method Implicit")
    assert ended.out.splitlines()[-1].startswith("Outcome:     solved") and not ended.code
    found = summary(folder := f"runs/{config}/version_0")
    assert (found["status"], found["outcome"]) == ("finished", "solved") and found["step"] < 30
    assert found["metrics"]["hamiltonian/relative"] < 1e-24
    assert found["metrics"].get("distance/generator", 0) < 0.1
    assert len(scalars(folder, "implicit/gamma")) == found["step"]


def test_a_large_game_keeps_its_units_unless_they_are_bad():
    def units(sizes):
        def value(x, y):
            return y @ (2 * (u := sizes * x) - u.roll(1) - 1) + u @ u / 2 - y @ y / 20

        method = solve(Formula(value, [0.0] * len(sizes), [0.0] * len(sizes)), checks="off")
        assert method.outcome.kind == "solved" and method.memory.steps < 8
        return method.solver.state["scale"]

    assert (units(torch.ones(2000)) == 1).all()
    assert units(torch.tensor([1e4] + [1.0] * 1999))[0] < 1e-3
