"""Terms that come at some steps only."""

import pytest
import torch

import hamgan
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


def test_compiled_and_resumed_between_two_terms(tmp_path):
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
