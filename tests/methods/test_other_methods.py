"""Steps against a game whose field is linear, ξ_i = J_i x, with J_i written out."""

from functools import partial

import pytest
import torch
from torch.utils.data import TensorDataset

import hamgan
from tests.helpers import Iterates, Rotation, fit, method, point, rotation_data
from tests.solver.test_resume import both_ways

LR, X0 = 0.1, torch.ones(6, dtype=torch.float64)


class Damped(Rotation):
    """J_i = [[s·I, A_i], [−A_iᵀ, s·I]], whose equilibrium is stable for s > 0."""

    def __init__(self, s=0.3):
        super().__init__()
        self.s = s

    def losses(self, batch):
        g = super().losses(batch)[0] + self.s * (self.u @ self.u - self.v @ self.v) / 2
        return g, -g


def jacobians(step, s=0.3):
    """Of the batches i and j of that step."""
    found = []
    for a in rotation_data().draw(step).joined.data[0]:
        J = s * torch.eye(6, dtype=torch.float64)
        J[:3, 3:], J[3:, :3] = a, -a.T
        found.append(J)
    return found


def after(chosen, steps, s=0.3):
    fit(game := Damped(s), rotation_data(), chosen, steps)
    return point(game)


def extragradient(fresh):
    x = X0
    for k in range(3):
        x = x - LR * jacobians(k)[fresh] @ (x - LR * jacobians(k)[0] @ x)
    return x


def optimistic():
    x, previous = X0, jacobians(0)[0] @ X0
    for k in range(3):
        xi = jacobians(k)[0] @ x
        x, previous = x - LR * (2 * xi - previous), xi
    return x


def adjusted(s=0.3, sign=1, steps=3):
    x = X0
    for k in range(steps):
        J = sum(jacobians(k, s)) / 2
        x = x - LR * (J @ x + sign * (J - J.T).T / 2 @ J @ x)
    return x


def lookahead():
    x = slow = X0
    for k in range(3):
        x = x - LR * jacobians(k)[0] @ x
        if k == 1:
            x = slow = slow + 0.25 * (x - slow)
    return x


def heavy_ball():
    x, velocity = X0, 0
    for k in range(3):
        J_i, J_j = jacobians(k)
        velocity = 0.5 * velocity + (J_i.T @ J_j + J_j.T @ J_i) @ x / 2
        x = x - LR * velocity
    return x


KNOWN = {
    "same": (partial(hamgan.Extragradient, LR), partial(extragradient, 0)),
    "fresh": (partial(hamgan.Extragradient, LR, "fresh"), partial(extragradient, 1)),
    "optimistic": (partial(hamgan.OptimisticGDA, LR), optimistic),
    "sga": (partial(hamgan.SGA, LR), adjusted),
    "lookahead": (partial(hamgan.Lookahead, hamgan.SGDA(LR), 2, 0.25), lookahead),
    "momentum": (partial(hamgan.SHGD, LR, momentum=0.5), heavy_ball),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_steps(name):
    make, wanted = KNOWN[name]
    torch.testing.assert_close(after(make(), 3), wanted(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["fresh", "optimistic", "sga", "lookahead"])
def test_compiled(name, traced_only):
    make, wanted = KNOWN[name]
    torch.testing.assert_close(after(chosen := make(compile=True), 3), wanted(), rtol=0, atol=1e-12)
    assert not chosen.solver.directions.eager


def test_alignment_turns_away_from_an_unstable_equilibrium():
    for align, sign in (True, -1), (False, 1):
        found = after(hamgan.SGA(LR, align=align), 1, s=-0.5)
        torch.testing.assert_close(found, adjusted(-0.5, sign, steps=1))


@pytest.mark.parametrize(
    ("chosen", "reached"),
    [
        (hamgan.OptimisticGDA(0.3), 1e-4),
        (hamgan.Lookahead(hamgan.SGDA(0.2), every=8), 1e-2),
        (hamgan.SGDA(0.05, output="average"), 0.5),
    ],
)
def test_converges_on_an_exact_rotation(chosen, reached):
    fit(
        game := Rotation(),
        hamgan.FiniteSumDataModule(TensorDataset(torch.eye(3)[None])),
        chosen,
        250,
    )
    assert point(game).norm() < reached


def test_extra_adam_equals_a_plain_loop_and_resumes(tmp_path):
    x = X0.clone().requires_grad_()
    adam = torch.optim.Adam([x], LR)
    for k in range(3):
        start = x.detach().clone()
        x.grad = jacobians(k)[0] @ start
        adam.step()
        x.grad, x.data = jacobians(k)[1] @ x.detach(), start
        adam.step()
    make = partial(hamgan.Extragradient, LR, "fresh", optimizer=torch.optim.Adam)
    torch.testing.assert_close(after(make(), 3), x.detach())
    both_ways(lambda: (Rotation(), rotation_data(), make()), tmp_path)


@pytest.mark.parametrize("inner", [hamgan.AlternatingGDA, hamgan.LSVRHG, hamgan.HGD])
def test_lookahead_goes_around_any_method(inner):
    fit(Rotation(), rotation_data(), inner(LR), 4, alone := Iterates())
    fit(game := Rotation(), rotation_data(), hamgan.Lookahead(inner(), every=4, lr=LR), 4)
    torch.testing.assert_close(point(game), (alone.points[0] + alone.points[4]) / 2)


def test_lookahead_refuses_two_step_sizes():
    with pytest.raises(hamgan.InputError, match="both given lr"):
        hamgan.Lookahead(method("SGDA", lr=0.1), lr=0.2)
