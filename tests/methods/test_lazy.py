"""Terms that come at some steps only."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import hamgan
from tests import gans
from tests.gans import flat, small_data, small_gan
from tests.helpers import Rotation, assert_equal, fit, point, rotation_data


def closed_form(steps, every, one_sided, estimator):
    """For uᵀAv, ξ = (Av, −Aᵀu), and ∇H_ij = ½(A_i A_jᵀ + A_j A_iᵀ)u, and likewise for v."""
    data, (u, v) = rotation_data(), point(Rotation()).split(3)
    for step in range(steps):
        first, second = data.draw(step).union.data[0]
        A = (first + second) / 2
        B, C = (A, A) if estimator == "biased" else (first, second)
        weight = 0.5 * every * (step % every == 0)
        du = A @ v + (not one_sided) * weight * (B @ C.T + C @ B.T) @ u / 2
        dv = -A.T @ u + weight * (B.T @ C + C.T @ B) @ v / 2
        u, v = u - 0.05 * du, v - 0.05 * dv
    return torch.cat([u, v])


@pytest.mark.parametrize("estimator", ["biased", "unbiased"])
@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("every", [1, 3])
def test_lazy_consensus_equals_its_closed_form(every, one_sided, estimator):
    fit(
        game := Rotation(),
        rotation_data(),
        hamgan.Consensus(0.05, 0.5, estimator, one_sided, every),
        8,
    )
    torch.testing.assert_close(point(game), closed_form(8, every, one_sided, estimator))


def test_compiled_and_resumed_between_two_terms(tmp_path, traced_only):
    def run(steps, **options):
        method = hamgan.Consensus(0.05, 0.5, one_sided=True, every=3, compile=True)
        fitted = fit(Rotation(), rotation_data(), method, steps, **options)
        assert not method.solver.directions.eager
        return fitted

    whole = point(run(8).lightning_module)
    torch.testing.assert_close(whole, closed_form(8, 3, True, "biased"))
    run(4).save_checkpoint(tmp_path / "a")
    assert_equal(point(run(8, ckpt_path=tmp_path / "a").lightning_module), whole)


def test_the_other_steps_build_no_second_order_graph():
    class Watching(Rotation):
        def losses(self, batch):
            u = self.u * 1
            if self.is_own_pass:
                u.register_hook(note)
            g = (u @ batch[0] @ self.v).mean()
            return g, -g

    def note(gradient):
        graphs.setdefault(game.global_step, gradient.requires_grad)

    graphs, game = {}, Watching()
    fit(game, rotation_data(), hamgan.Consensus(every=3), 5)
    assert list(graphs.values()) == [True, False, False, True, False]


def test_lazy_r1_equals_a_weight_that_is_set_at_each_step_and_monitors_see_its_mean():
    def set_weight(trainer, gan, *_):
        gan.r1 = 0.9 * (trainer.global_step % 3 == 0)

    monitor, by_hand = (
        hamgan.ConvergenceMonitor(every=1),
        LambdaCallback(on_train_batch_start=set_weight),
    )
    gans.fit(
        lazy := small_gan(r1=0.3, r1_every=3), small_data(), hamgan.AlternatingGDA(0.1), 5, monitor
    )
    gans.fit(plain := small_gan(), small_data(), hamgan.AlternatingGDA(0.1), 5, by_hand)
    torch.testing.assert_close(flat(lazy), flat(plain))
    plain.r1 = 0.3
    xi = hamgan.Field(plain, small_data()).full_xi(flat(plain))
    assert monitor.latest["hamiltonian/value"] == pytest.approx(
        xi.square().sum().item() / 2, rel=1e-4
    )
