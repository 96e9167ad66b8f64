import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import TensorDataset

import hamgan
from hamgan.methods.estimators import biased
from tests.gans import fit
from tests.helpers import Rotation, point, rotation_data


class Lagrangian(hamgan.Game):
    """min ½‖x − (1, 2)‖² for x ≤ (3, 1): x = (1, 1), with the multipliers (0, 1)."""

    def __init__(self):
        super().__init__()
        self.x, self.m = (nn.Parameter(torch.full((2,), v).double()) for v in (0.0, -1.0))

    def players(self):
        return [self.x], [self.m]

    def losses(self, batch):
        target, bound = self.x.new_tensor([[1, 2], [3, 1]])
        g = (self.x - target).square().sum() / 2 + self.m @ (self.x - bound)
        return g, -g

    def project(self, parameters):
        return {"m": parameters["m"].clamp(min=0)}


class InABall(Lagrangian):
    """With ‖m‖ ≤ ½ and the bound (1, 1), m = (0, ½) and x = (1, 1½)."""

    def losses(self, batch):
        g = (self.x - self.x.new_tensor([1, 2])).square().sum() / 2 + self.m @ (self.x - 1)
        return g, -g

    def project(self, parameters):
        return {"m": parameters["m"] / (2 * parameters["m"].norm()).clamp(min=1)}


def no_data():
    return hamgan.FiniteSumDataModule(TensorDataset(torch.zeros(2)), steps_per_epoch=500)


SOUND = {
    "Consensus": lambda: hamgan.Consensus(0.1, weight=1),
    "Consensus, as it comes": lambda: hamgan.Consensus(),
    "Consensus, one-sided": lambda: hamgan.Consensus(0.1, weight=1, one_sided=True),
    "Extragradient": lambda: hamgan.Extragradient(0.2),
    "AlternatingGDA": lambda: hamgan.AlternatingGDA(0.2),
    "OptimisticGDA": lambda: hamgan.OptimisticGDA(0.2),
    "SVRE": lambda: hamgan.SVRE(0.2),
    "HGD": lambda: hamgan.HGD(0.2),
    "Lookahead": lambda: hamgan.Lookahead(hamgan.SGDA(0.3)),
}


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize(
    ("kind", "wanted"), [(Lagrangian, [1, 1, 0, 1]), (InABall, [1, 1.5, 0, 0.5])]
)
def test_it_ends_at_the_solution_on_the_boundary(name, kind, wanted):
    fitted = fit(game := kind(), no_data(), SOUND[name](), 250, hamgan.ConvergenceMonitor(500))
    assert point(game).tolist() == pytest.approx(wanted, abs=2e-3)
    assert fitted.callback_metrics["hamiltonian/value"] < 1e-5


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("kind", [Lagrangian, InABall])
def test_the_gradient_is_that_of_the_projected_field(kind, one_sided):
    field, draw = hamgan.Field(kind(), no_data()), no_data().draw(0)
    field.projection.step = step = 0.3
    x = torch.tensor([0.2, 3.0, 0.1, 0.4], dtype=torch.float64)

    def hamiltonian(x):
        projected = (x - field.projection(x - step * field.xi(x, draw.i))) / step
        return projected[: 2 if one_sided else 4].square().sum() / 2

    slopes = torch.stack(
        [(hamiltonian(x + h) - hamiltonian(x - h)) / 2e-6 for h in 1e-6 * torch.eye(4).double()]
    )
    slopes[: 2 * one_sided] = 0
    torch.testing.assert_close(biased(field, x, draw, one_sided)[1], slopes, rtol=1e-6, atol=1e-7)


def test_a_constraint_that_never_binds_changes_nothing_also_when_compiled(traced_only):
    class Roomy(Rotation):
        def project(self, parameters):
            return {"u": parameters["u"].clamp(-9, 9)}

    fit(roomy := Roomy(), rotation_data(), method := hamgan.Consensus(compile=True), 5)
    fit(free := Rotation(), rotation_data(), hamgan.Consensus(), 5)
    torch.testing.assert_close(point(roomy), point(free))
    assert not method.solver.directions.eager


def test_every_turn_starts_from_an_allowed_point():
    least = []
    look = LambdaCallback(
        on_before_optimizer_step=lambda _, game, __: least.append(game.m.min().item())
    )
    fit(Lagrangian(), no_data(), hamgan.AlternatingGDA(0.5, steps=[2, 3]), 2, look)
    assert least == [0] * 10


@pytest.mark.parametrize(
    "method",
    [hamgan.SHGD(), hamgan.LSVRHG(), hamgan.VRConsensus(), hamgan.Lookahead(hamgan.SGA())],
)
def test_a_method_for_which_it_is_unsound_says_so(method):
    with pytest.raises(hamgan.InputError, match="Lagrangian has constraints, but"):
        fit(Lagrangian(), no_data(), method, 1)


@pytest.mark.parametrize(
    ("project", "message"),
    [
        (lambda p: {"m": p["m"].clamp_(min=0)}, "leave its arguments alone"),
        (lambda p: None, "return a dict"),
        (lambda p: {"n": p["m"]}, "'n', which is no parameter"),
    ],
)
def test_a_wrong_projection_is_named(project, message):
    game = Lagrangian()
    game.project = project
    with pytest.raises(hamgan.InputError, match=message):
        fit(game, no_data(), hamgan.SGDA(), 1)


def test_steps_for_any_player():
    class Counting(hamgan.Game):
        def __init__(self):
            super().__init__()
            self.counts = nn.ParameterList([torch.zeros(()) for _ in range(3)])

        def players(self):
            return [[count] for count in self.counts]

        def losses(self, batch):
            return [-count for count in self.counts]

    assert (
        fit(game := Counting(), no_data(), hamgan.AlternatingGDA(1, steps=[1, 5, 3]), 2).global_step
        == 2
    )
    assert point(game).tolist() == [2, 10, 6]
    with pytest.raises(hamgan.InputError, match="2 numbers for 3 players"):
        fit(Counting(), no_data(), hamgan.AlternatingGDA(steps=[1, 5]), 1)


def test_a_game_may_have_used_the_name_for_something_else():
    class WithHelper(Rotation):
        def project(self):
            self.u.data.clamp_(max=9)

    class WithLayer(Rotation):
        def __init__(self):
            super().__init__()
            self.project = nn.Identity()

        def losses(self, batch):
            return super().losses([self.project(batch[0])])

    class WithFunction(Rotation):
        def project(self, hidden):
            return hidden.tanh()

    fit(plain := Rotation(), rotation_data(), hamgan.SHGD(), 2)
    with pytest.warns(hamgan.HamganWarning, match="not used as a constraint"):
        for game in WithHelper(), WithLayer(), WithFunction():
            fit(game, rotation_data(), hamgan.SHGD(), 2)
            assert torch.equal(point(game), point(plain))
