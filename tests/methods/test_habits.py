"""Games built from users' habits, under every method, against plain loops that share no code."""

import copy
import random
import re
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import hamgan
from tests.gans import fit

LR, WEIGHT, P, STEPS, WIDTH = 0.1, 0.5, 0.5, 3, 3
SOUND = (
    "batch norm",
    "layer norm",
    "spectral norm",
    "dropout",
    "torch noise",
    "python noise",
    "numpy noise",
    "in place",
    "checkpointing",
    "tied",
    "frozen",
    "penalty",
    "pool in loss_state",
)
#: Each with the words that must name it. The first two spoil ∇H alone.
UNSOUND = {"detach": "detach", "no_grad": "no_grad", "counter": "hidden state.*calls"}


class Habits(hamgan.Game):
    """With `plain`, the same function without its shortcuts, and with its norms written out."""

    def __init__(self, habits, plain=False):
        super().__init__()
        torch.manual_seed(0)
        self.habits, self.plain = habits, plain
        self.G, self.first, self.second = (
            nn.Linear(2, 2),
            nn.Linear(2, WIDTH),
            nn.Linear(WIDTH, WIDTH),
        )
        self.third, self.norm = nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH, affine=False)
        self.double()
        if "tied" in habits:
            self.third.weight = self.second.weight
        if "spectral norm" in habits:
            nn.utils.parametrizations.spectral_norm(self.first)
        self.first.bias.requires_grad_("frozen" not in habits)
        self.calls = 0

    def players(self):
        own = {id(p) for p in self.G.parameters()}
        return self.G.parameters(), [p for p in self.parameters() if id(p) not in own]

    def block(self, h):
        h = self.second(self.inner(h)).tanh()
        return self.third(F.dropout(h, 0.2) if "dropout" in self.habits else h)

    def inner(self, x):
        has = self.habits.__contains__
        h = self.first(x)
        for name, axis in ("batch norm", 0), ("layer norm", 1):
            if has(name) and self.plain:
                h = (h - h.mean(axis, True)) / (
                    h.var(axis, correction=0, keepdim=True) + 1e-5
                ).sqrt()
            elif has(name):
                h = F.layer_norm(h, [WIDTH]) if axis else self.norm(h)
        h = h + (torch.randn_like(h) if has("torch noise") else 0) / 9
        h = h * (1 + random.random() if has("python noise") else 1)
        h = h + (np.random.normal() if has("numpy noise") else 0)
        return h

    def D(self, h):
        saving = "checkpointing" in self.habits and not self.plain
        return (checkpoint(self.block, h, use_reentrant=False) if saving else self.block(h)).sum(1)

    def losses(self, batch):
        has, (real, latents) = self.habits.__contains__, batch
        if has("in place"):
            real = real * 2 + 1 if self.plain else real.mul_(2).add_(1)
        fake = seen = self.G(latents)
        if has("pool in loss_state"):
            pool = (
                vars(self).setdefault("pool", [])
                if self.plain
                else self.loss_state.setdefault("pool", [])
            )
            seen = fake + sum(pool) / 9
            pool.append(fake.detach().mean(0))
        if has("detach"):
            seen = seen.detach()
        if has("no_grad"):
            with torch.no_grad():
                seen = seen * 1
        self.calls += has("counter")
        on_real = self.D(real := real.detach().requires_grad_())
        loss = (F.softplus(-on_real) + F.softplus(self.D(seen))).mean()
        if has("penalty"):
            (slope,) = torch.autograd.grad(on_real.sum(), real, create_graph=True)
            loss = loss + slope.square().mean()
        return F.softplus(-self.D(fake)).mean(), loss


class PlainLoop:
    """Every evaluation is of a new copy of the game as the step found it."""

    def __init__(self, habits, data):
        self.game, self.data = Habits(habits, plain=True), data
        self.x = torch.cat([p.detach().flatten() for ps in self.players(self.game) for p in ps])
        self.w, self.kept, self.previous, self.slow = self.x, None, None, self.x
        (self.everything,) = data.chunks()

    @staticmethod
    def players(game):
        return [[p for p in player if p.requires_grad] for player in game.players()]

    def field(self, x, batch, own=True):
        """ξ, and v ↦ Jᵀv."""
        game = copy.deepcopy(self.game)
        players = self.players(game)
        leaves = [p for player in players for p in player]
        nn.utils.vector_to_parameters(x.clone(), leaves)
        for seed_with in torch.manual_seed, random.seed, np.random.seed:
            seed_with(batch.seed)
        losses = game.losses([column.clone() for column in batch.data])
        if own and self.advanced is None:
            self.advanced = game
        parts = [
            torch.autograd.grad(*pair, create_graph=True)
            for pair in zip(losses, players, strict=True)
        ]
        xi = torch.cat([part.flatten() for player in parts for part in player])

        def pullback(v, create_graph=False):
            found = torch.autograd.grad(xi, leaves, v, True, create_graph, materialize_grads=True)
            return torch.cat([part.flatten() for part in found])

        return xi.detach(), pullback

    def xi(self, x, batch):
        return self.field(x, batch)[0]

    def exact(self, x, batch, own=True):
        xi, pullback = self.field(x, batch, own)
        return xi, pullback(xi)

    def pair(self, x, draw):
        (xi_i, back_i), (xi_j, back_j) = self.field(x, draw.i), self.field(x, draw.j)
        return (xi_i + xi_j) / 2, (back_i(xi_j) + back_j(xi_i)) / 2

    def step(self, name, draw):
        x, self.advanced = self.x, None
        mix = {"LSVRHG": (0, 1), "VRConsensus": (1, WEIGHT), "SVRE": (1, 0)}.get(name)

        def mixed(terms):
            return mix[0] * terms[0] + mix[1] * terms[1]

        if mix and self.kept is None:
            self.kept = mixed(self.exact(x, self.everything, own=False))
        if name == "AlternatingGDA":
            is_G = torch.arange(len(x)) < 6
            half = x - LR * self.xi(x, draw.i) * ~is_G
            self.x = half - LR * self.xi(half, draw.j) * is_G
        elif name in ("LSVRHG", "VRConsensus"):
            self.x = x - LR * (
                mixed(self.pair(x, draw)) - mixed(self.pair(self.w, draw)) + self.kept
            )
        else:
            self.x = x - LR * self.direction(name, x, draw)
        if mix and draw.coins[0] < P:
            self.w = self.x if name == "SVRE" else x
            self.kept = mixed(self.exact(self.w, self.everything))
        if name == "Lookahead" and draw.step % 2:
            self.x = self.slow = (self.slow + self.x) / 2
        self.game = self.advanced

    def direction(self, name, x, draw):
        if name in ("SGDA", "Lookahead"):
            return self.xi(x, draw.i)
        if name == "HGD":
            return self.exact(x, self.everything)[1]
        if name == "SHGD":
            return self.pair(x, draw)[1]
        if name == "Consensus":
            xi, gradient = self.exact(x, draw.union)
            return xi + WEIGHT * gradient
        if name == "Extragradient":
            return self.xi(x - LR * self.xi(x, draw.i), draw.i)
        if name == "OptimisticGDA":
            previous, self.previous = self.previous, self.xi(x, draw.i)
            return self.previous if previous is None else 2 * self.previous - previous
        if name == "SGA":
            xi, pullback = self.field(x, draw.union)
            J = torch.stack([pullback(row) for row in torch.eye(len(x), dtype=x.dtype)])
            return xi + WEIGHT * (J.T - J) @ xi / 2

        def v(point, batch):
            return self.xi(point, batch) - self.xi(self.w, batch) + self.kept

        return v(x - LR * v(x, draw.i), draw.j)


METHODS = {
    "SGDA": {},
    "AlternatingGDA": {},
    "Extragradient": {},
    "OptimisticGDA": {},
    "Lookahead": {"every": 2},
    "SVRE": {"p": P, "restart_p": 0},
    "HGD": {},
    "SHGD": {},
    "Consensus": {"weight": WEIGHT},
    "LSVRHG": {"p": P},
    "VRConsensus": {"p": P, "weight": WEIGHT},
    "SGA": {"weight": WEIGHT, "align": False},
}


def check(name, habits):
    inner = [hamgan.SGDA()] if name == "Lookahead" else []
    method = getattr(hamgan, name)(*inner, lr=LR, **METHODS[name])
    columns = torch.randn(2, 8, 2, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    data = hamgan.FiniteSumDataModule(TensorDataset(*columns), batch_size=4, seed=3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(Habits(habits), data, method, STEPS)
    said = " ".join(str(each.message) for each in caught if each.category is hamgan.HamganWarning)
    harmful = [h for h in habits if h == "counter" or (h in UNSOUND and method.second_order)]
    if harmful:
        assert any(re.search(UNSOUND[habit], said) for habit in harmful), said
        return
    assert not said
    loop = PlainLoop(habits, data)
    for step in range(STEPS):
        loop.step(name, data.draw(step))
    torch.testing.assert_close(method.solver.layout.read(), loop.x, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", METHODS)
def test_all_sound_habits_at_once(name):
    check(name, SOUND)


@pytest.mark.parametrize("name", METHODS)
def test_a_game_equals_a_plain_loop_or_its_habit_is_named(name):
    @seed(list(METHODS).index(name))
    @settings(max_examples=8, deadline=None, database=None)
    @given(st.sets(st.sampled_from(SOUND), max_size=5), st.sampled_from([None] * 4 + [*UNSOUND]))
    def holds(sound, unsound):
        check(name, {*sound, unsound} - {None})

    holds()
