"""Habits of public GAN code: each gives the right run, or is named."""

import random
import warnings
from collections import deque
from contextlib import contextmanager

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.checkpoint import checkpoint

import hamgan
from hamgan.core.checks.finite_differences import TOLERANCE, gradient_error
from tests.gans import fit, flat, network, small_data
from tests.helpers import Rotation, assert_equal, point, rotation_data


class Game(hamgan.Game):
    """A GAN whose discriminator's loss is `critic(game, real, fake)`."""

    def __init__(self, critic=None, *layers, wrap=lambda D: D, **attributes):
        super().__init__()
        torch.manual_seed(0)
        self.G, self.D = network(3, 2), wrap(network(2, 1, *(layer() for layer in layers)))
        self.critic = critic or usual
        for name, value in attributes.items():
            setattr(self, name, value)

    def players(self):
        return self.G.parameters(), self.D.parameters()

    def losses(self, batch):
        fake = self.G(batch[1])
        second = self.critic(self, batch[0], fake)
        return F.softplus(-self.D(fake)).mean(), second


def usual(game, real, fake):
    return (F.softplus(-game.D(real)) + F.softplus(game.D(fake))).mean()


def trained(game, method=None, steps=4, *callbacks, **options):
    method = method or hamgan.LSVRHG(0.1, p=0.5)
    fit(game, small_data(latents="fixed"), method, steps, *callbacks, **options)
    return flat(game)


@contextmanager
def in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error", hamgan.HamganWarning)
        yield


class Layer(nn.Module):
    def __init__(self, function, **attributes):
        super().__init__()
        self.function = function
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.function(self, x)


def toggled(game, real, fake):
    """The generator's loss is taken with the discriminator frozen."""
    game.D.requires_grad_(True)
    loss = usual(game, real, fake)
    game.D.requires_grad_(False)
    return loss


def power_iteration(layer, x):
    layer.u.data = F.normalize(layer.w.data @ layer.w.data.T @ layer.u.data, dim=0)
    return x @ layer.w / (layer.u @ layer.w).norm()


def own_spectral_norm():
    u = nn.Parameter(torch.ones(8), requires_grad=False)
    return Layer(power_iteration, w=nn.Parameter(torch.randn(8, 8)), u=u)


def running_mean(game, real, fake):
    game.path_mean = 0.9 * game.path_mean + 0.1 * fake.detach().norm()
    return usual(game, real, fake)


class Pool:
    def __init__(self):
        self.images = []


def pooled(game, real, fake):
    game.pool.images.append(fake.detach())
    return usual(game, real, fake)


def through_numpy(game, real, fake):
    return usual(game, real, torch.from_numpy(fake.data.numpy()))


class Reversal(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.view_as(x))
    backward = staticmethod(lambda ctx, gradient: -gradient)


def clipped_by_hooks(D):
    for parameter in D.parameters():
        parameter.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return D


def straight_through(_, x):
    return x + (x.sign() - x).detach()


_OUTSIDE = random.Random(0)
NAMED = {
    "detach": (
        lambda: Game(lambda g, r, f: usual(g, r, f.detach())),
        r"detach\(\) \(at .*test_findings",
    ),
    "reversal": (
        lambda: Game(lambda g, r, f: usual(g, r, Reversal.apply(f))),
        "backward of Reversal",
    ),
    "through NumPy": (lambda: Game(through_numpy), r"\.data \(at"),
    "freezing for a turn": (lambda: Game(toggled), "requires_grad = False"),
    "straight through": (lambda: Game(None, lambda: Layer(straight_through)), "detach"),
    "clipping hooks": (lambda: Game(wrap=clipped_by_hooks), "gradient hook"),
    "own spectral norm": (lambda: Game(None, own_spectral_norm), r"hidden state.*D\.1\.u"),
    "running mean": (lambda: Game(running_mean, path_mean=0.0), "hidden state.*path_mean"),
    "pool": (lambda: Game(pooled, pool=Pool()), r"hidden state.*pool\.images"),
    "own generator": (
        lambda: Game(lambda g, r, f: usual(g, r + g.rng.normal(), f), rng=np.random.default_rng(0)),
        "hidden state.*rng",
    ),
    "a module's generator": (
        lambda: Game(lambda g, r, f: usual(g, r + _OUTSIDE.random(), f)),
        "hidden state: two calls differ",
    ),
    "summed loss": (
        lambda: Game(lambda g, r, f: len(r) * usual(g, r, f)),
        "Player 1's loss is a sum",
    ),
}


@pytest.mark.parametrize("habit", NAMED)
def test_it_is_named_and_the_check_leaves_no_trace(habit):
    make, message = NAMED[habit]
    with pytest.warns(hamgan.HamganWarning, match=message):
        warned = trained(make())
    with pytest.raises(hamgan.InputError, match=message):
        trained(make(), hamgan.LSVRHG(checks="error"))
    with in_silence():
        unchecked = trained(make(), hamgan.LSVRHG(0.1, p=0.5, checks="off"))
    assert habit == "a module's generator" or torch.equal(warned, unchecked)


@pytest.mark.parametrize("habit", ["detach", "freezing for a turn"])
def test_what_spoils_only_the_hamiltonian_term_is_fine_without_it(habit):
    with in_silence():
        found = trained(NAMED[habit][0](), hamgan.AlternatingGDA(0.1))
    assert_equal(found, trained(Game(), hamgan.AlternatingGDA(0.1)))


def test_one_sided_consensus_needs_nothing_of_the_discriminators_loss():
    with in_silence():
        found = trained(NAMED["detach"][0](), hamgan.Consensus(one_sided=True))
    torch.testing.assert_close(found, trained(Game(), hamgan.Consensus(one_sided=True)))


def stashing(game, real, fake):
    game.last_fake, game.features = fake, []
    with game.D[0].register_forward_hook(lambda *given: game.features.append(given[2])):
        return usual(game, real, fake)


def reseeding(game, real, fake):
    torch.manual_seed(7)
    return usual(game, real, fake)


def old_tensors(game, real, fake):
    zeros = torch.FloatTensor(len(real), 2).fill_(0)
    return usual(game, torch.autograd.Variable(real.float() + zeros), fake.type(torch.float32))


SAME = {
    "stashed features": lambda: Game(stashing),
    "a fixed seed": lambda: Game(reseeding),
    "FloatTensor and casts": lambda: Game(old_tensors),
    "a loss of one element": lambda: Game(lambda g, r, f: usual(g, r, f).view(1)),
    "DataParallel": lambda: Game(wrap=nn.DataParallel),
    "TorchScript": lambda: Game(wrap=torch.jit.script),
    "torch.compile": lambda: Game(wrap=lambda D: torch.compile(D, backend="aot_eager")),
    "a compiled function": lambda: Game(torch.compile(usual, backend="aot_eager")),
}


@pytest.mark.parametrize("habit", SAME)
@pytest.mark.parametrize("kind", [hamgan.LSVRHG, hamgan.AlternatingGDA])
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # dynamo raises it, and hides it itself
def test_it_changes_nothing(habit, kind):
    if habit == "TorchScript" and not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    with in_silence():
        torch.testing.assert_close(trained(SAME[habit](), kind(0.1)), trained(Game(), kind(0.1)))


def test_a_sparse_embedding_takes_the_steps_of_a_dense_one():
    def game(sparse):
        def look_up(layer, x):
            return x * layer.table(torch.arange(len(x)) % 3)

        return Game(None, lambda: Layer(look_up, table=nn.Embedding(3, 8, sparse=sparse)))

    torch.testing.assert_close(
        trained(game(True), hamgan.SGDA()), trained(game(False), hamgan.SGDA())
    )


@pytest.mark.parametrize(
    ("critic", "message"),
    [
        (lambda g, r, f: (loss := usual(g, r, f), loss.backward())[0], "backward"),
        (lambda g, r, f: checkpoint(g.D, f, use_reentrant=True).mean(), "use_reentrant=False"),
    ],
)
def test_what_cannot_be_differentiated_again_is_refused(critic, message):
    with pytest.raises(hamgan.InputError, match=message):
        trained(Game(critic))


def test_a_penalty_that_starts_late_gets_right_third_derivatives():
    def late(game, real, fake):
        (slope,) = (
            torch.autograd.grad(game.D(real.requires_grad_()).sum(), real, create_graph=True)
            if game.global_step >= 2
            else [real * 0]
        )
        return usual(game, real, fake) + 10 * slope.square().mean()

    trained(Game(late, lambda: nn.LayerNorm(8)).double(), method := hamgan.Consensus(1e-4))
    assert gradient_error(method.solver.field) < TOLERANCE


@pytest.mark.parametrize("seed", range(4))
def test_kinks_dropout_and_float32_raise_no_alarm(seed, caplog):
    torch.manual_seed(seed)
    frozen = nn.Conv2d(1, 1, 3, padding=1).requires_grad_(False)
    G = nn.Sequential(nn.Linear(3, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Unflatten(1, (1, 8, 8)))
    D = nn.Sequential(
        frozen,
        nn.utils.spectral_norm(nn.Conv2d(1, 16, 3)),
        nn.LeakyReLU(0.2),
        nn.MaxPool2d(2),
        nn.Dropout(),
        nn.Flatten(),
        nn.Linear(144, 1),
    )
    gan = hamgan.GAN(G, D, "hinge", r1=1, gradient_penalty=1)
    fit(gan, small_data(torch.randn(9, 1, 8, 8).relu()), hamgan.Consensus(checks="error"), 1)
    assert "could not be checked" not in caplog.text


class Remembering(Game):
    def losses(self, batch):
        pool = self.loss_state.setdefault("pool", [])
        real = batch[0] + sum(pool)
        pool.append(self.G(batch[1]).detach().mean())
        self.own_calls += self.is_own_pass
        return super().losses([real, batch[1]])


@pytest.mark.parametrize("kind", [hamgan.LSVRHG, hamgan.AlternatingGDA, hamgan.HGD])
def test_state_advances_once_in_a_step_and_resumes(kind, tmp_path):
    monitor = hamgan.ConvergenceMonitor(every=1)
    with in_silence():
        whole = trained(game := Remembering(own_calls=0), kind(0.1), 5, monitor)
    assert len(game.loss_state["pool"]) == game.own_calls == 5
    trained(game := Remembering(own_calls=0), kind(0.1, compile=True), 2)
    game.trainer.save_checkpoint(tmp_path / "a")
    assert_equal(trained(Remembering(own_calls=0), kind(0.1), 5, ckpt_path=tmp_path / "a"), whole)


def draws():
    return torch.rand(()).item(), random.random(), np.random.normal()


def seed_all(seed):
    torch.manual_seed(seed), random.seed(seed), np.random.seed(seed)


def test_the_users_generators_are_left_alone_and_go_on_after_a_resume(tmp_path):
    def run(steps, **options):
        game, found = Game(lambda g, r, f: usual(g, r + sum(draws()), f)), []
        seed_all(5)
        callback = LambdaCallback(on_train_batch_end=lambda *_: found.append(draws()))
        weights = trained(game, None, steps, callback, hamgan.ConvergenceMonitor(1), **options)
        game.trainer.save_checkpoint(tmp_path / str(steps))
        return [*found, draws()], weights

    (found, whole), _ = run(4), run(2)
    seed_all(5)
    assert found == [draws() for _ in range(5)]
    resumed, weights = run(4, ckpt_path=tmp_path / "2")
    assert resumed == found[2:]
    assert_equal(weights, whole)


def test_pythons_noise_is_never_frozen_into_a_compiled_graph():
    def game():
        return Game(lambda g, r, f: usual(g, r + random.random(), f))

    assert_equal(trained(game(), hamgan.SGDA(compile=True)), trained(game(), hamgan.SGDA()))


def test_a_clamp_after_the_step_is_pointed_to_project():
    class Clamped(Rotation):
        def after_step(self):
            self.v.data.clamp_(max=0.5)

    with pytest.warns(hamgan.HamganWarning, match=r"Game\.project"):
        fit(Clamped(), rotation_data(), hamgan.Consensus(), 2)
    with in_silence():
        fit(game := Clamped(), rotation_data(), hamgan.SGDA(), 2)
    assert point(game)[3:].max() <= 0.5


def test_a_rising_hamiltonian_is_said_while_the_run_goes_on():
    with pytest.warns(hamgan.HamganWarning, match="H keeps rising: at step"):
        fit(Rotation(), rotation_data(), hamgan.SGDA(0.3), 100, hamgan.ConvergenceMonitor(10))


@pytest.mark.parametrize("kept", [deque([1]), np.float64(1), torch.ones(1, requires_grad=True) * 2])
def test_state_that_could_not_be_resumed_is_refused_at_once(kept):
    def keeping(game, real, fake):
        game.loss_state["kept"] = [kept]
        return usual(game, real, fake)

    with pytest.raises(hamgan.InputError, match=r"loss_state\['kept'\]\[0\]"):
        trained(Game(keeping), steps=1)


def test_a_buffer_that_the_first_call_fills_advances_once_in_a_step():
    def counting(game, real, fake):
        game.count = torch.zeros(()) if game.count is None else game.count + 1
        return usual(game, real, fake)

    (game := Game(counting)).register_buffer("count", None)
    trained(game, steps=5)
    assert game.count == 5


class ReadOnly(dict):
    def clear(self):
        raise TypeError("it cannot be changed")


class Unreadable(list):
    def __len__(self):
        raise KeyError("it cannot be measured")


def test_no_object_in_a_game_makes_a_check_stop_the_run():
    odd = {"a": ReadOnly(size=1), "b": Unreadable(), "c": torch.empty(2, device="meta")}
    assert_equal(trained(Game(**odd), steps=1), trained(Game(), steps=1))
    assert odd["a"] == {"size": 1}
