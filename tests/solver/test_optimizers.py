"""Whatever torch.optim does in a plain loop, it does under a method."""

import inspect
import random
from functools import partial, wraps

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn, optim
from torch.optim.optimizer import register_optimizer_step_post_hook

import hamgan
from tests import gans
from tests.gans import fit, network, small_data
from tests.helpers import Rotation, point, rotation_data

STEPS = 5
STOCK = [
    kind
    for _, kind in sorted(vars(optim).items())
    if inspect.isclass(kind) and issubclass(kind, optim.Optimizer) and kind is not optim.Optimizer
]


def new_gan(biases=True):
    torch.manual_seed(0)
    gan = hamgan.GAN(network(3, 2), network(2, 1))
    gan.generator.unused = nn.Parameter(torch.ones(2, 2))
    for name, parameter in gan.named_parameters():
        parameter.requires_grad_(biases or "bias" not in name)
    return gan.double()


def assert_as_plain_loop(make, lr=0.05, plain=None, each_step=None, biases=True, **options):
    """`make` gets a group for each player, and `each_step` the optimiser and the step."""
    gan, data = new_gan(biases), small_data(latents="fixed")
    players = [[p for p in player if p.requires_grad] for player in gan.players()]
    optimizer = (plain or make)([{"params": player, "lr": lr} for player in players])
    schedule = options["scheduler"](optimizer) if "scheduler" in options else None
    for step in range(STEPS):
        if each_step:
            each_step(optimizer, step)
        gan.zero_grad()
        losses = gan.losses([column.double() for column in data.draw(step).i.data])
        for loss, player in zip(losses, players, strict=True):
            loss.backward(inputs=player, retain_graph=True)
        optimizer.step()
        if schedule:
            schedule.step()
    call = each_step and (lambda trainer, *_: each_step(trainer.optimizers[0], trainer.global_step))
    method = hamgan.SGDA(lr, make, **options)
    fit(
        found := new_gan(biases),
        data,
        method,
        STEPS,
        LambdaCallback(on_train_batch_start=call),
    )
    torch.testing.assert_close(found.state_dict(), gan.state_dict(), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("kind", STOCK, ids=lambda kind: kind.__name__)
def test_every_stock_optimiser(kind):
    if kind in (optim.LBFGS, optim.SparseAdam):
        with pytest.raises(hamgan.InputError, match=r"optimi[sz]er"):
            fit(new_gan(), small_data(), hamgan.SGDA(0.05, kind), 1)
    else:  # Muon takes matrices alone; AdamW must leave the unused parameter undecayed
        assert_as_plain_loop(kind, biases=kind is not optim.Muon)


def clip(optimizer, *_):
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            parameter.data.clamp_(-0.01, 0.01)


@pytest.mark.parametrize("kind", [optim.SGD, optim.Adam, optim.RMSprop])
def test_hooks_from_the_start_from_mid_run_and_global(kind):
    def hooked(groups):
        (optimizer := kind(groups)).register_step_post_hook(clip)
        return optimizer

    assert_as_plain_loop(hooked)
    assert_as_plain_loop(kind, each_step=lambda o, k: k == 3 and o.register_step_pre_hook(clip))
    with register_optimizer_step_post_hook(clip):
        assert_as_plain_loop(kind)


@pytest.mark.parametrize("setting", ["momentum", "weight_decay"])
def test_a_setting_raised_from_zero(setting):
    assert_as_plain_loop(
        optim.SGD, each_step=lambda o, k: o.param_groups[1].update({setting: k / 9})
    )


def no_decay_on_biases(groups):
    return optim.AdamW(
        [
            group | {"params": [p for p in group["params"] if p.ndim == n], "weight_decay": n - 1.0}
            for group in groups
            for n in (1, 2)
        ]
    )


@pytest.mark.parametrize(
    "make",
    [
        no_decay_on_biases,
        lambda groups: optim.SGD([groups[1] | {"lr": 0.2}, groups[0]]),
        lambda groups: optim.SGD([group | {"params": group["params"][:2]} for group in groups]),
        lambda groups: optim.SGD(groups[1:]),
        lambda groups: optim.Adam([groups[0], groups[1] | {"lr": 1e-3}]),
        partial(optim.Adam, fused=True),
    ],
)
def test_groups_of_ones_own(make):
    assert_as_plain_loop(make)


def test_a_function_of_parameters_gets_them_and_the_methods_step_size():
    def make(parameters, **options):
        groups = [{"params": [p for p in parameters if p.ndim == n]} for n in (1, 2)]
        return optim.Adam(groups, **options)

    assert_as_plain_loop(make, plain=lambda gs: make([p for g in gs for p in g["params"]], lr=0.05))


def test_reordered_groups_keep_their_step_sizes_also_in_a_look_ahead():
    games = {optim.SGD: Rotation(), lambda groups: optim.SGD(groups[::-1]): Rotation()}
    for optimizer, game in games.items():
        fit(game, rotation_data(), hamgan.SVRE([0.1, 0.3], optimizer=optimizer), 3)
    torch.testing.assert_close(*map(point, games.values()))


def test_a_scheduler_that_sets_its_own_step_sizes():
    cycle = partial(optim.lr_scheduler.OneCycleLR, max_lr=0.05, total_steps=9)
    assert_as_plain_loop(optim.SGD, scheduler=cycle)
    with pytest.warns(hamgan.HamganWarning, match="OneCycleLR sets the step sizes itself"):
        assert_as_plain_loop(optim.Adam, lr=0.2, scheduler=cycle)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hamgan.SGDA(optimizer=partial(optim.Adam, lr=1e-3)), "Adam has lr=0.001"),
        (lambda: hamgan.SGDA(optimizer=lambda p: optim.Adam(p, lr=1e-3)), "Adam has lr=0.001"),
        (lambda: hamgan.SGDA(0.1, lambda p: optim.SGD(p, lr=1e-3)), "SGD has lr=0.001"),
        (lambda: hamgan.SGDA(0.01, lambda g: optim.SGD(g[0]["params"])), "name no lr"),
        (lambda: hamgan.Lookahead(hamgan.SGDA(lr=0.1), lr=0.01), "uses its method's lr, 0.1"),
        (
            lambda: hamgan.SGDA(scheduler=optim.lr_scheduler.ReduceLROnPlateau),
            "hamiltonian/value, which is not logged",
        ),
    ],
)
def test_a_step_size_that_is_not_used_is_said(make, message):
    with pytest.warns(hamgan.HamganWarning, match=message):
        fit(Rotation(), rotation_data(), make(), 2)


def test_a_plateau_scheduler_follows_a_logged_metric_by_epochs():
    def plateau(optimizer):
        scheduler = optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, factor=0.5)
        scheduler.monitor = "flat"
        return scheduler

    log = LambdaCallback(on_train_batch_end=lambda _, game, *__: game.log("flat", 1.0))
    fitted = fit(Rotation(), rotation_data(), hamgan.SGDA(0.1, scheduler=plateau), 21, log)
    assert fitted.optimizers[0].param_groups[0]["lr"] == 0.1 / 4


def test_on_before_optimizer_step_sees_every_turn_and_may_edit_it():
    turns = []

    def watch(trainer, game, optimizer):
        turns.append("".join(name for name, p in game.named_parameters() if p.grad is not None))
        game.v.grad = None

    method = hamgan.AlternatingGDA(discriminator_steps=2, optimizer=optim.Adam)
    watcher = LambdaCallback(on_before_optimizer_step=watch)
    assert fit(game := Rotation(), rotation_data(), method, 2, watcher).global_step == 2
    assert turns == ["v", "v", "u"] * 2
    assert (game.v == 1).all()
    assert (game.u != 1).all()


def test_a_move_of_ones_own_still_steps_the_solver():
    class Halves(hamgan.SGDA):
        def move(self, stepper, x, draw):
            d = stepper.direction(x, draw)
            stepper.descend(d / 2, counted=False)
            stepper.descend(d / 2)

    fit(game := Rotation(), rotation_data(), method := Halves(0.1), 3)
    fit(whole := Rotation(), rotation_data(), hamgan.SGDA(0.1), 3)
    torch.testing.assert_close(point(game), point(whole))
    assert method.stepper.cost == 3


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop])
@pytest.mark.parametrize("decay", [0.0, 0.1])
def test_foreach_is_the_default_and_changes_no_bit(kind, decay):
    states, halving = [], partial(torch.optim.lr_scheduler.StepLR, step_size=4, gamma=0.5)
    for foreach in None, False:
        optimizer = partial(kind, weight_decay=decay, foreach=foreach)
        method = hamgan.AlternatingGDA(0.01, optimizer=optimizer, scheduler=halving)
        gans.fit(gan := gans.small_gan(), gans.small_data(), method, 10)
        assert method.solver.optimizer.param_groups[0]["foreach"] is (foreach is None)
        states.append((gan.state_dict(), method.solver.optimizer.state_dict()["state"]))
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.parametrize("where", ["class", "instance", "hook"])
def test_code_round_an_optimisers_step_is_called_and_has_its_own_random_numbers(
    kind, where, monkeypatch
):
    drawn = []

    def spying(step):
        @wraps(step)
        def spy(*args, **kwargs):
            drawn.append(random.random())
            return step(*args, **kwargs)

        return spy

    def make(groups):
        optimizer = kind(groups)
        if where == "hook":
            optimizer.register_step_pre_hook(lambda *_: drawn.append(random.random()))
        else:
            owner = kind if where == "class" else optimizer
            monkeypatch.setattr(owner, "step", spying(owner.step))
        return optimizer

    random.seed(5)
    fit(Rotation(), rotation_data(), hamgan.SGDA(optimizer=make), 3)
    own = random.Random(5)
    assert drawn == [own.random() for _ in range(3)]
