import logging
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
from scipy.stats import chisquare

import hamgan
from hamgan.data.sampling import Sampling
from tests.helpers import (
    Iterates,
    Rotation,
    assert_equal,
    fit,
    matrices,
    method,
    point,
    rotation_data,
    trainer,
)


@pytest.mark.parametrize(
    "chosen",
    [
        hamgan.HGD(0.3),
        hamgan.SHGD(0.1),
        hamgan.SHGD(0.1, estimator="biased"),
        hamgan.Consensus(0.05, weight=2),
        hamgan.LSVRHG(0.1),
        hamgan.LSVRHG(0.15, restart_every=20),
        hamgan.SVRE(0.3, restart_p=0.5),
        hamgan.VRConsensus(0.1, weight=1),
        hamgan.Extragradient(0.3),
        hamgan.SGA(0.1),
    ],
    ids=lambda chosen: type(chosen).__name__,
)
def test_converges_on_a_rotation(chosen):
    fit(game := Rotation(), rotation_data(), chosen, 250)
    assert point(game).norm() < 1e-2


def test_descent_ascent_spirals_outwards():
    fit(game := Rotation(), rotation_data(), hamgan.SGDA(0.1), 250)
    assert point(game).norm() > 2 * 6**0.5


def test_each_player_takes_its_own_step_size():
    fit(game := Rotation(), rotation_data(), hamgan.HGD([0.1, 0.3]), 1)
    A, one = matrices().mean(0), torch.ones(3, dtype=torch.float64)
    wanted = torch.cat([one - 0.1 * A @ A.T @ one, one - 0.3 * A.T @ A @ one])
    torch.testing.assert_close(point(game), wanted)


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam, torch.optim.RMSprop])
def test_equals_a_plain_loop_with_the_same_optimiser_and_scheduler(optimizer):
    scheduler = partial(torch.optim.lr_scheduler.StepLR, step_size=3, gamma=0.5)
    fit(game := Rotation(), rotation_data(), hamgan.HGD(0.1, optimizer, scheduler), 10)
    A, (u, v) = matrices().mean(0), Rotation().parameters()
    schedule = scheduler(stepping := optimizer([u, v], lr=0.1))
    for _ in range(10):
        stepping.zero_grad()
        (((A @ v).square().sum() + (u @ A).square().sum()) / 2).backward()
        stepping.step()
        schedule.step()
    torch.testing.assert_close(point(game), torch.cat([u, v]).detach())


def test_a_plateau_scheduler_follows_the_hamiltonian():
    plateau = partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, factor=0.5)
    rising = hamgan.SGDA(0.1, scheduler=plateau)
    data = hamgan.FiniteSumDataModule(torch.utils.data.TensorDataset(torch.eye(3)[None]))
    fitted = fit(Rotation(), data, rising, 20, hamgan.ConvergenceMonitor(every=5))
    assert fitted.optimizers[0].param_groups[0]["lr"] == 0.1 / 8


def test_callbacks_see_the_direction_as_the_gradient():
    class Watch(L.Callback):
        def on_before_optimizer_step(self, trainer, game, optimizer):
            self.seen = game.u.grad.clone()

    fit(game := Rotation(), rotation_data(), hamgan.HGD(0.5), 1, watch := Watch())
    torch.testing.assert_close(game.u.detach(), 1 - 0.5 * watch.seen)


@pytest.mark.parametrize(("mu", "at_30"), [(None, 61 / 31**2 / 0.4), (2.0, 61 / 31**2 / 2)])
def test_the_decreasing_step(mu, at_30):
    schedule = partial(hamgan.DecreasingLR, switch_step=10, mu=mu)
    for steps, wanted in (10, 0.5), (30, at_30):
        chosen = hamgan.HGD(0.5, scheduler=schedule)
        fitted = fit(Rotation(), rotation_data(), chosen, steps)
        assert fitted.optimizers[0].param_groups[0]["lr"] == pytest.approx(wanted)


def test_clipping_shortens_the_step():
    fit(game := Rotation(), rotation_data(), hamgan.HGD(1.0, clip_norm=0.01), 1)
    assert (point(game) - 1).norm() == pytest.approx(0.01)


def test_outputs():
    fit(last := Rotation(), rotation_data(), method("LSVRHG"), 30, path := Iterates())
    fit(random := Rotation(), rotation_data(), method("LSVRHG", output="random"), 30)
    fit(average := Rotation(), rotation_data(), method("LSVRHG", output="average"), 30)
    assert_equal(point(last), path.points[-1])
    assert any(torch.equal(point(random), x) for x in path.points[:-1])
    torch.testing.assert_close(point(average), torch.stack(path.points).mean(0))


def test_a_restart_goes_back_to_an_iterate_of_its_round():
    fit(Rotation(), rotation_data(), method("LSVRHG"), 7, plain := Iterates())
    fit(game := Rotation(), rotation_data(), chosen := method("LSVRHG restart"), 7)
    assert any(torch.equal(point(game), x) for x in plain.points)
    assert_equal(chosen.solver.state["w"], point(game))


def test_the_restart_point_is_uniform():
    choice = hamgan.LSVRHG(restart_every=4).events()[1]
    coins = np.concatenate([Sampling(1).block(0, k, 1, 1).coins for k in range(40)])
    replaced = choice.when(np.arange(len(coins)), coins.T).reshape(-1, 4)
    counts = np.bincount((replaced * np.arange(1, 5)).max(1))
    assert len(counts) == 5
    assert chisquare(counts).pvalue > 0.01


def test_svre_restarts_from_the_mean_iterate():
    fit(Rotation(), rotation_data(), hamgan.SVRE(0.1, p=1, restart_p=0), 1, plain := Iterates())
    fit(game := Rotation(), rotation_data(), hamgan.SVRE(0.1, p=1, restart_p=1), 1)
    torch.testing.assert_close(point(game), torch.stack(plain.points).mean(0))


def test_divergence_names_the_step_and_keeps_finite_weights():
    with pytest.raises(hamgan.DivergedError, match=r"at step \d+\. Try a step size"):
        fit(game := Rotation(), rotation_data(), hamgan.HGD(1e30), 100)
    assert point(game).isfinite().all()


def test_a_loss_that_is_not_finite_stops_the_run_though_its_gradient_is():
    class Infinite(Rotation):
        def losses(self, batch):
            return [loss + torch.inf for loss in super().losses(batch)]

    with pytest.raises(hamgan.DivergedError, match="A loss stopped being finite at step 1"):
        fit(Infinite(), rotation_data(), hamgan.SGDA(), 5)


class Branching(Rotation):
    def losses(self, batch):
        return super().losses(batch if batch[0].sum() > 3 else [2 * batch[0]])


class Noisy(Rotation):
    def losses(self, batch):
        return super().losses([batch[0] + torch.bernoulli(batch[0].sigmoid())])


class Annealed(Rotation):
    def losses(self, batch):
        return super().losses([batch[0] / (1 + self.global_step)])


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (Rotation, "no C++ compiler"),
        (Branching, "reads a tensor's value"),
        (Noisy, "random numbers"),
        (Annealed, "global_step"),
    ],
)
def test_what_cannot_be_compiled_says_so_once_and_runs_eagerly(kind, reason, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "/no/such/compiler")
    monkeypatch.setattr(logging.getLogger("hamgan"), "propagate", True)
    fit(compiled := kind(), rotation_data(), method("LSVRHG", compile=True), 5)
    fit(eager := kind(), rotation_data(), method("LSVRHG"), 5)
    (notice,) = {r for r in caplog.records if "Running eagerly" in r.message}
    assert reason in notice.message
    assert_equal(point(compiled), point(eager))


def game_with(**methods):
    return type("Odd", (Rotation,), methods)()


def escaping_game():
    game = Rotation()
    u, v = game.u, game.v
    game.losses = lambda batch: (u @ v, -(u @ v))
    return game


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: game_with(players=lambda self: [[self.u, self.v]]), "two or more players"),
        (lambda: game_with(players=lambda self: (self.u, self.v)), "a list of parameters"),
        (lambda: game_with(players=lambda self: ([self.u], [self.u, self.v])), "two players"),
        (lambda: game_with(losses=lambda self, batch: self.u @ self.v), "tuple of 2 losses"),
        (lambda: game_with(losses=lambda self, batch: (self.u, self.v)), "must be a scalar"),
        (
            lambda: game_with(losses=lambda self, b: (self.u @ b[0][:, :2],) * 2),
            "test_behaviour.py",
        ),
        (escaping_game, "a reference of its own"),
    ],
)
def test_a_game_that_cannot_work_says_why(make, message):
    with pytest.raises(hamgan.InputError, match=message):
        fit(make(), rotation_data(), hamgan.SHGD(), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trainer(1), "no method"),
        (lambda: trainer(1, hamgan.SGDA(), hamgan.SHGD()), "SGDA and SHGD"),
        (lambda: trainer(1, hamgan.SGDA(), precision="bf16-true"), "32-true, 64-true"),
        (lambda: trainer(1, hamgan.SGDA([0.1, 0.1, 0.1])), "3 values for 2 players"),
        (lambda: trainer(1, hamgan.SGDA(0.1, partial(torch.optim.Adam, lr=0.5))), "override"),
        (lambda: trainer(1, hamgan.SGDA(0.1, torch.optim.LBFGS)), "one gradient for each step"),
    ],
)
def test_a_trainer_that_cannot_work_says_why(make, message):
    with pytest.raises(hamgan.InputError, match=message):
        make().fit(Rotation(), rotation_data())


def test_a_full_pass_needs_a_finite_sum():
    def run(**options):
        gan = hamgan.GAN(hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4]))
        return fit(gan, hamgan.GANDataModule(torch.randn(20, 1), **options), hamgan.LSVRHG(), 2)

    assert run(latents="fixed").global_step == 2
    with pytest.raises(hamgan.InputError, match="latents fixed"):
        run()
