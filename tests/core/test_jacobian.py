"""`Field.jacobian` against dense Jacobians, and the rules that keep a field's state its own."""

import sys

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from tests.gans import fit, flat, small_data, small_gan
from tests.helpers import Rotation, matrices, point, rotation_data

ROWS = torch.randn(11, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def three_losses(a, b, c, rows):
    return (
        (torch.sin(rows @ a) * b.sum() + a.square().sum() * c[0]).mean(),
        (torch.tanh(rows @ a) * b[0] * b[2] + b.pow(4).sum()).mean(),
        (rows[:, 0] * c[0] * a[1]).exp().mean(),
    )


class ThreePlayers(hamgan.Game):
    def __init__(self):
        super().__init__()
        start = torch.linspace(-0.5, 0.8, 7, dtype=torch.float64)
        self.a, self.b, self.c, self.unused = (
            nn.Parameter(part.clone()) for part in start.split([2, 3, 1, 1])
        )
        self.calls = 0

    def players(self):
        return [self.a], [self.b], [self.c, self.unused]

    def losses(self, batch):
        self.calls += 1
        return three_losses(self.a, self.b, self.c, batch[0])


def dense(x, rows):
    """ξ and J by torch.func."""

    def xi(x):
        own = torch.func.jacrev(lambda x: torch.stack(three_losses(*x.split([2, 3, 2]), rows)))(x)
        return torch.cat([own[0, :2], own[1, 2:5], own[2, 5:]])

    return xi(x), torch.func.jacfwd(xi)(x)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 4, "micro_batch_size": 2}])
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")
def test_its_products_are_those_of_the_dense_jacobian(whole, options):
    data = hamgan.FiniteSumDataModule(TensorDataset(ROWS), batch_size=5, seed=0, **options)
    field = hamgan.Field(game := ThreePlayers(), data)
    batch, x = None if whole else data.draw(0).i, point(game) + 0.1
    xi, J = dense(x, ROWS if whole else batch.data[0])
    field.chunks(None)
    game.calls, units = 0, torch.eye(7, dtype=torch.float64)
    with torch.no_grad(), field.jacobian(x, batch) as jacobian:
        torch.testing.assert_close(torch.stack([jacobian.matvec(v) for v in units], 1), J)
        torch.testing.assert_close(torch.stack([jacobian.rmatvec(v) for v in units]), J)
        torch.testing.assert_close(jacobian.xi, xi)
        assert not (jacobian.xi.requires_grad or jacobian.matvec(x).requires_grad)
    assert game.calls == (16 * 3 if options else 1)
    assert field.step.cost == field.cost == 16 * (11 if whole else 5)
    with pytest.raises(hamgan.InputError, match="inside its `with`"):
        jacobian.matvec(x)


def test_it_is_right_with_weight_norm_noise_and_buffers():
    def layer():
        normed = nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))
        return nn.Sequential(normed, nn.Dropout(), nn.BatchNorm1d(8))

    gan, data = small_gan(layer, r1=1.0).double(), small_data()
    field, x = hamgan.Field(gan, data), flat(gan)
    batch, v = data.draw(0).moved(x.device, x.dtype).union, torch.randn_like(x)
    with field.jacobian(x, batch) as jacobian:
        pushed = jacobian.matvec(v)
        assert x @ pushed == pytest.approx(jacobian.rmatvec(x) @ v)
    slope = (field.xi(x + 1e-6 * v, batch) - field.xi(x - 1e-6 * v, batch)) / 2e-6
    torch.testing.assert_close(pushed, slope, rtol=1e-5, atol=1e-5)


def test_by_player_gives_views():
    field = hamgan.Field(game := ThreePlayers(), hamgan.FiniteSumDataModule(TensorDataset(ROWS)))
    x = point(game)
    first, second, third = field.by_player(x)
    assert first.equal(game.a) and second.equal(game.b) and len(third) == 2
    second.zero_()
    assert not x[2:5].any()


def test_a_rule_that_uses_it_compiles(traced_only):
    class Normal(hamgan.Method):
        def direction(self, field, x, state, draw, lr):
            with field.jacobian(x, draw.i) as jacobian:
                return jacobian.rmatvec(jacobian.matvec(x)), state

    fit(game := Rotation(), data := rotation_data(), method := Normal(0.1, compile=True), 1)
    assert not method.solver.directions.eager
    A, ones = data.draw(0).i.data[0][0], matrices().new_ones(3)
    torch.testing.assert_close(point(game), 1 - 0.1 * torch.cat([A @ A.T @ ones, A.T @ A @ ones]))


def test_a_step_returns_its_record_and_only_the_field_assigns_to_itself(monkeypatch, traced_only):
    writers = set()

    def assign(field, name, value):
        writers.add(sys._getframe(1).f_globals["__name__"])
        object.__setattr__(field, name, value)

    monkeypatch.setattr(hamgan.Field, "__setattr__", assign)
    method, data = hamgan.Consensus("auto", compile=True), small_data()
    fit(small_gan(), data, method, 2, hamgan.DiagnosticsMonitor(2), hamgan.ConvergenceMonitor())
    assert writers == {"hamgan.core.evaluator"}
    record = method.solver.step(data.draw(2))
    assert (record.cost, len(record.losses)) == (8, 2)
