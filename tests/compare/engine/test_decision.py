"""Whatever could make a batched run differ from `fit`'s: it is the same run, or it is refused."""

import itertools
import random
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, Adam, lr_scheduler

import hamgan
from tests.compare.engine.routes import Case, Quadratic, Rows, sgda

CALLS = [0]


def game(term=lambda self, batch: 0, build=lambda self: None, **methods):
    return {"game": type("Mine", (Quadratic,), {"term": term, "build": build} | methods)}


def having(term, **makers):
    """A game with this term, and with attributes that these functions make for each seed."""

    def build(self):
        for name, make in makers.items():
            setattr(self, name, make())

    return game(term, build)


def method(base=hamgan.SGDA, options=None, **methods):
    kind = type("Mine", (base,), methods)
    return {"method": lambda: kind(**({"lr": 0.05, "checks": "off"} | (options or {})))}


def with_options(**options):
    return method(options=options)


def buffer():
    return nn.Buffer(torch.randn(3))


def frozen():
    return nn.Parameter(torch.randn(3), requires_grad=False)


def follows_in_place(self, batch):
    with torch.no_grad():
        self.anchor.add_(0.2 * (self.u - self.anchor))
    return (self.u - self.anchor.clone()).square().sum()


def follows_by_assignment(self, batch):
    self.slow = 0.9 * self.slow + 0.1 * self.fast  # It varies only since `fast` does.
    self.fast = self.u.detach().clone()
    return self.u @ self.slow


def counts_in_a_buffer(self, batch):
    self.count += 1
    return torch.where(self.count > 5, self.u.sum(), 0)


def keeps_latest(self, batch):
    self.latest = self.u.detach() * 2
    return self.u @ self.latest


def fills_a_vector(self, batch):
    whole = torch.zeros(4)
    head = whole[:3]
    whole[1:] += self.u
    return head @ self.v + batch[2].mul_(2).mean() * self.u[0]


def assigns_state(self, field, x, state, draw, lr):
    xi, last = field.xi(x, draw.i), state["last"]
    state["last"] = xi
    return 2 * xi - last, state


def zero_state(self, field, x):
    return {"last": torch.zeros_like(x)}


def halving(when):
    return lambda self: [hamgan.Event(when, lambda field, before, x, state: (x / 2, {}))]


def adapts_at_random(self, data):
    self.shift = torch.randn(3)


class LateRows(hamgan.GameDataModule):
    def setup(self, stage):
        self.tensors = Rows().tensors


class Warmup(lr_scheduler.LRScheduler):
    def get_lr(self):
        return [lr * min(1, (self.last_epoch + 1) / 5) for lr in self.base_lrs]


def regrouped(groups):
    (u,), _ = (group["params"] for group in groups)
    return SGD([u], lr=0.05, momentum=0.5)  # The second player is in no group.


def hooked(self):
    self.u.register_hook(lambda gradient: gradient.clamp(-0.3, 0.3))


VARIANCE_REDUCED = method(hamgan.VRConsensus, {"p": 0.3})
ONE_CYCLE = partial(lr_scheduler.OneCycleLR, max_lr=0.05, total_steps=12)
SAME = {
    "a frozen parameter that one step does not show": having(
        lambda self, _: (self.u - self.target).square().sum(), target=frozen
    )
    | VARIANCE_REDUCED,
    "a plain tensor": having(lambda self, _: self.u @ self.c.double(), c=lambda: torch.randn(3)),
    "a number that matters later": having(
        lambda self, _: (self.limit - self.u.norm()).clamp(min=0),
        limit=lambda: random.uniform(1, 2),
    ),
    "a structure": having(
        lambda self, _: self.activation(self.u).sum(),
        activation=lambda: (torch.sin, torch.tanh)[torch.initial_seed() % 2],
    ),
    "a number in full passes alone": having(
        lambda self, batch: self.c * self.u.sum() if len(batch[0]) > 8 else 0, c=random.random
    )
    | VARIANCE_REDUCED,
    "a bound of the projection": game(
        build=lambda self: setattr(self, "bound", np.random.uniform(0.1, 0.5)),
        project=lambda self, parameters: {"u": parameters["u"].clamp(-self.bound, self.bound)},
    ),
    "a buffer changed in place": having(follows_in_place, anchor=buffer) | VARIANCE_REDUCED,
    "buffers that are assigned": having(follows_by_assignment, slow=buffer, fast=buffer),
    "a counter in a buffer": having(counts_in_a_buffer, count=lambda: nn.Buffer(torch.tensor(0))),
    "a result that is kept": game(keeps_latest),
    "tensors of the call changed in place": game(fills_a_vector),
    "the default dtype": game(lambda self, _: torch.linspace(0, 1, 3) @ self.u),
    "a gradient hook": game(build=hooked),
    "an adapt that draws": game(
        lambda self, _: self.shift.double() @ self.u, adapt=adapts_at_random
    ),
    "data from setup": {"data": LateRows},
    "a pass over many chunks": {"data": partial(Rows, chunk_size=1)} | VARIANCE_REDUCED,
    "statistics of the batch": game(lambda self, batch: (batch[0] @ self.u).std())
    | {"data": partial(Rows, chunk_size=10)}
    | VARIANCE_REDUCED,
    "state that is assigned": method(start=zero_state, direction=assigns_state),
    "a condition for one step": method(events=halving(lambda k, coins: k > 3 and min(coins) < 0.2)),
    "a schedule that ends with the run": with_options(optimizer=Adam, scheduler=ONE_CYCLE),
    "a scheduler of one's own": with_options(scheduler=Warmup),
    "an optimiser for each player": with_options(optimizer=[Adam, SGD], scheduler=Warmup),
    "groups of one's own": with_options(optimizer=regrouped),
    "a parameter that no loss reaches": game(
        build=lambda self: setattr(self, "spare", nn.Parameter(torch.ones(2))),
        players=lambda self: ([self.u, self.spare], [self.v]),
        metrics=lambda self: {"size/spare": self.spare.sum()},
    )
    | with_options(optimizer=torch.optim.AdamW),
}


@pytest.mark.parametrize("name", SAME)
def test_it_is_the_run_that_fit_makes(name):
    Case(**SAME[name]).assert_routes_agree()


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME)
def test_it_is_the_run_that_fit_makes_when_compiled(name):
    Case(**SAME[name]).assert_routes_agree(True)


def counts(self, batch):
    self.calls += 1
    return self.u.sum() * (self.calls > 1000)


def counts_to_three(self, batch):
    self.calls = min(self.calls + 1, 3)
    return self.calls * self.u.sum()


def counts_in_a_global(self, batch):
    CALLS[0] += 1
    return 0


def counts_on_the_class(self, batch):
    type(self).calls = getattr(self, "calls", 0) + 1
    return 0


def flips(self, batch):
    self.sign = -self.sign
    return self.sign * self.u.sum()


def reads_the_last_call(self, batch):
    term, self.last = self.u @ self.last.double(), self.u.detach()
    return term


def keeps_small_batches(self, batch):
    if len(batch[0]) < 9:
        self.kept = batch[0] * 2
    return 0


def counting_closure():
    calls = 0

    def weight():
        nonlocal calls
        calls += 1
        return calls > 1000

    return weight


def hides_the_error(self, batch):
    try:
        return self.u.sum() * self.trainer.global_step
    except Exception:
        return 0


def anneals_when_measured(self):
    self.weight *= 0.9
    return {}


def assigns_data(self, batch):
    self.anchor.data = self.u.detach()
    return 0


def rule(change):
    def direction(self, field, x, state, draw, lr):
        xi = field.xi(x, draw.i)
        return xi, change(self, xi, state) or state

    return method(start=zero_state, direction=direction)


def counting_event(self):
    calls = []

    def action(field, before, x, state):
        calls.append(1)
        return x / len(calls), {}

    return [hamgan.Event(lambda k, coins: k == 5, action)]


def growing_batches(self):
    def action(field, before, x, state):
        field.data.batch_size += 1
        return x, {}

    return [hamgan.Event(lambda k, coins: k == 5, action)]


class FreshRows(hamgan.GameDataModule):
    tensors = property(lambda self: Rows().tensors)


def optimizer_with(change):
    def make(groups):
        change(optimizer := SGD(groups))
        return optimizer

    return with_options(optimizer=make)


def scheduler_with(get_lr):
    return with_options(scheduler=type("Mine", (lr_scheduler.LRScheduler,), {"get_lr": get_lr}))


def decays(self):
    self.optimizer.param_groups[0]["weight_decay"] = 0.01 * self.last_epoch
    return self.base_lrs


def by_size(self):
    return [0.05 / (1 + group["params"][0].norm().item()) for group in self.optimizer.param_groups]


def nothing(*_, **__):
    pass


def data_with(**methods):
    return {"data": type("Mine", (Rows,), methods)}


REFUSED = [
    ("game.calls changes", having(counts, calls=int)),
    ("CALLS[0] changes", game(counts_in_a_global)),
    ("class.calls changes", game(counts_on_the_class)),
    ("game.sign changes", having(flips, sign=lambda: 1) | method(hamgan.Extragradient)),
    ("game.pool", having(lambda self, _: self.pool.append(1) or 0, pool=list)),
    ("game.steps", having(lambda self, _: 0 * next(self.steps), steps=itertools.count)),
    ("game.steps", having(lambda self, _: next(self.steps), steps=lambda: iter([0] * 99))),
    ("game.steps", having(lambda self, _: next(self.steps), steps=lambda: (0 for _ in range(99)))),
    ("game.weight.calls", having(lambda self, _: self.weight(), weight=counting_closure)),
    ("game.rng", having(lambda self, _: self.rng.normal(), rng=np.random.default_rng)),
    ("game.rng", having(lambda self, _: self.rng.random(), rng=random.Random)),
    ("game.a", having(lambda self, _: self.a.__iadd__(1)[0], a=lambda: np.zeros(1))),
    (
        "in place",
        having(lambda self, _: torch.from_numpy(self.a).mul_(2)[0], a=lambda: np.zeros(1)),
    ),
    ("in place", having(lambda self, _: self.t.mul_(2).sum(), t=lambda: torch.zeros(1))),
    ("in place", game(lambda self, _: self.u.data.clamp_(-9, 9).sum())),
    ("`data`", having(assigns_data, anchor=buffer)),
    ("keeps a tensor", having(reads_the_last_call, last=lambda: torch.zeros(3))),
    ("game.weight changes", game(weight=1, metrics=anneals_when_measured)),
    ("loss_state", game(lambda self, _: self.loss_state.get("k", 0))),
    ("its trainer", game(lambda self, _: self.global_step * self.u.sum())),
    ("its trainer", game(hides_the_error)),
    ("its trainer", game(metrics=lambda self: {"run/epoch": torch.tensor(self.current_epoch)})),
    ("tensor's value", game(lambda self, _: 1 if self.u.norm() > 100 else 0)),
    ("tensor's value", game(lambda self, _: self.u.tolist()[0] * self.v.sum())),
    ("tensor's value", game(lambda self, _: torch.tensor([self.u[0].detach()]).sum())),
    ("NumPy", game(lambda self, batch: np.asarray(batch[0]).mean() * self.v.sum())),
    ("shape depends", game(lambda self, batch: self.u[self.u > 0].sum())),
    ("random numbers", game(lambda self, _: F.dropout(self.u).sum())),
    ("random numbers", game(lambda self, _: np.random.rand() * self.u.sum())),
    (
        "batch norm",
        having(lambda self, b: self.n(b[0]).sum(), n=lambda: nn.BatchNorm1d(3, affine=False)),
    ),
    ("own parameters", game(project=lambda self, parameters: {"u": self.u.detach().clamp(-1, 1)})),
    ("in place", rule(lambda self, xi, state: state["last"].add_(xi) is None)),
    ("comes or goes", rule(lambda self, xi, state: {"other": xi})),
    ("comes or goes", rule(lambda self, xi, state: state.clear())),
    ("shares the memory", method(start=lambda self, field, x: {"u": field.game.u.detach()})),
    ("events[0]", method(events=counting_event)),
    ("data.batch_size", method(events=growing_batches)),
    ("`move`", {"method": lambda: type("Mine", (hamgan.Lookahead,), {"move": nothing})(sgda())}),
    ("fixed set of tensors", {"data": FreshRows}),
    ("game.calls changes", having(counts_to_three, calls=int)),
    ("tensor's value", game(lambda self, batch: torch.tensor([batch[3][0]]).sum())),
    ("its shape", rule(lambda self, xi, state: {"last": xi[:2]})),
    ("method.k changes", rule(lambda self, *_: setattr(self, "k", getattr(self, "k", 0) + 1))),
    ("shares the memory", having(lambda self, _: setattr(self, "b", self.u.data) or 0, b=buffer)),
    ("keeps a tensor", game(keeps_small_batches, metrics=lambda self: {"a/b": self.kept.sum()})),
    ("method.m changes", rule(lambda self, xi, _: setattr(self, "m", getattr(self, "m", 0) + xi))),
    ("its solver", rule(lambda self, *_: self.solver.cost < 0)),
    ("outside its losses", rule(lambda *_: random.random() < 0)),
    ("outside its losses", method(start=lambda self, field, x: {"w": torch.randn_like(x)})),
    ("outside its losses", method(events=halving(lambda k, coins: np.random.rand() < 0.1))),
    ("more than tensors", method(start=lambda self, field, x: {"k": 0})),
    ("some steps only", method(hamgan.Consensus, {"every": 2})),
    ("`move`", method(move=nothing)),
    *((hook, game(**{hook: nothing})) for hook in ("after_step", "configure_model", "train")),
    ("on_before_batch_transfer", game(on_before_batch_transfer=nothing)),
    ("configure_callbacks", game(configure_callbacks=nothing)),
    ("on_train_start", game(build=lambda self: setattr(self, "on_train_start", nothing))),
    ("how a Trainer is set up", game(default_monitors=("QualityMonitor",))),
    ("on_before_optimizer_step", method(on_before_optimizer_step=nothing)),
    *((hook, data_with(**{hook: nothing})) for hook in ("take", "chunks", "train_dataloader")),
    ("on_after_batch_transfer", data_with(on_after_batch_transfer=nothing)),
    ("fixed set of tensors", {"data": lambda: hamgan.FiniteSumDataModule([(torch.ones(3), 1.0)])}),
    ("Adagrad", with_options(optimizer=torch.optim.Adagrad)),
    ("has hooks", optimizer_with(lambda optimizer: optimizer.register_step_post_hook(nothing))),
    ("has hooks", optimizer_with(lambda optimizer: setattr(optimizer, "step", nothing))),
    ("follows a metric", with_options(scheduler=lr_scheduler.ReduceLROnPlateau)),
    ("more than step sizes", scheduler_with(decays)),
    ("makes equal step sizes differ", scheduler_with(lambda self: [0.1, 0.1 + self.last_epoch])),
    ("own parameters", scheduler_with(by_size)),
    ("Tried to step", with_options(scheduler=ONE_CYCLE) | {"budget": ("steps", 14, 1)}),
    ("callbacks", {"callbacks": [L.Callback()]}),
]


@pytest.mark.parametrize(("words", "parts"), REFUSED, ids=[words for words, _ in REFUSED])
def test_it_is_left_to_a_trainer_with_the_reason(words, parts):
    assert words in Case(**parts).reason()


@pytest.mark.parametrize("compile", [False, True])
def test_a_seed_diverges_at_the_step_that_fit_names_though_only_its_loss_shows_it(compile):
    """The logarithm of a negative number is NaN, but its gradient is not."""
    case = Case(**game(lambda self, _: 1e-3 * self.u[0].log()), budget=("steps", 30, 1))
    outcomes = case.assert_routes_agree(compile, seeds=(0, 1, 7), checked=(0, 1, 2))
    assert {outcome.status for outcome in outcomes} == {"finished", "diverged"}


@pytest.mark.filterwarnings("ignore:H keeps rising")
def test_an_error_for_the_nan_of_one_seed_is_a_divergence_and_spares_the_others():
    def term(self, batch):
        nan = (self.u[0] - self.limit).sqrt()
        return F.binary_cross_entropy((0 * nan + batch[0] @ self.u).sigmoid(), batch[2])

    case = Case(**having(term, limit=lambda: torch.tensor((-9, 0.6)[torch.initial_seed()])))
    ensemble = case.ensemble()
    assert [outcome.status for outcome in ensemble.run()] == ["finished", "running"]
    assert [*ensemble.reasons] == [1]
    assert case.alone(1).status == "diverged"
