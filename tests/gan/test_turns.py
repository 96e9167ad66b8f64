"""A turn that leaves work out, against the same GAN with `losses` overridden, which does it all."""

import random
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import hamgan
from hamgan.gan.losses import LOSSES
from tests.gans import assert_same_state, fit, flat, points, small_data, small_gan

ADAM = partial(torch.optim.Adam, betas=(0.0, 0.99))


class Whole(hamgan.GAN):
    def losses(self, batch):
        return super().losses(batch)


class Noisy(nn.Module):
    def __init__(self, draw, on=True):
        super().__init__()
        self.draw, self.on = draw, on

    def forward(self, x):
        return x + self.draw() if self.on else x


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("kernel", torch.full((8,), 0.9))

    def forward(self, x):
        return x * self.kernel


class RunningMean(Blur):
    def forward(self, x):
        self.kernel.data.lerp_(x.detach().mean(0), 0.5)
        return x - self.kernel.clone()


class Recomputed(nn.Linear):
    def forward(self, x):
        return checkpoint(lambda x: nn.Linear.forward(self, x).sin(), x, use_reentrant=False)


class NoiseFromStepTwo(L.Callback):
    def on_train_batch_start(self, trainer, gan, *_):
        for module in gan.modules():
            if isinstance(module, Noisy) and trainer.global_step >= 2:
                module.on = True


def alternate(gan, data=None, steps=4, **options):
    method = hamgan.AlternatingGDA(0.01, optimizer=ADAM, checks="off", **options)
    fit(gan, data or small_data(), method, steps, NoiseFromStepTwo())
    return method


def both(layer=nn.Identity, **options):
    return small_gan(layer, **options), Whole(*small_gan(layer).children(), **options)


def calls_in_a_step(gan, method):
    """For each call of a network: its name, and whether its output has a graph."""
    calls = []
    for name in "generator", "discriminator":
        getattr(gan, name).register_forward_hook(
            lambda _, __, output, name=name: calls.append((name[0], output.requires_grad))
        )
    method.solver.step(method.solver.data.draw(4))
    return calls


#: Each layer, and whether the generator's turn can do without real samples.
LAYERS = {
    "none": (nn.Identity, True),
    "batch norm": (lambda: nn.BatchNorm1d(8), True),
    "a constant buffer": (Blur, True),
    "checkpointed": (lambda: Recomputed(8, 8), True),
    "dropout": (nn.Dropout, False),
    "spectral norm": (lambda: spectral_norm(nn.Linear(8, 8)), False),
    "a running mean": (RunningMean, False),
    "random": (lambda: Noisy(lambda: random.random()), False),
    "numpy": (lambda: Noisy(lambda: np.random.randn()), False),
    "late noise": (lambda: Noisy(lambda: torch.randn(()), on=False), False),
}


@pytest.mark.parametrize("name", LAYERS)
def test_each_turn_does_only_what_it_needs_and_the_steps_are_the_same(name):
    layer, skips_real = LAYERS[name]
    # Under a penalty, a subclass's norms are written out, which rounds differently.
    penalties = {} if name == "batch norm" else {"r1": 0.5, "r1_every": 2, "r2": 0.1}
    gan, whole = both(layer, **penalties)
    method = alternate(gan)
    alternate(whole)
    assert_same_state(gan, whole)
    real = [] if skips_real else [("d", False)]
    own_turn = [("g", False), ("d", True), ("d", True)]
    assert calls_in_a_step(gan, method) == [*own_turn, ("g", True), *real, ("d", True)]
    assert all(parameter.requires_grad for parameter in gan.parameters())


@pytest.mark.parametrize("loss", [*LOSSES, lambda r, f: ((r * f).mean(), (f - r).exp().mean())])
def test_every_loss_gives_the_same_steps(loss):
    gan, whole = both(loss=loss, gradient_penalty=0.3)
    for each in gan, whole:
        alternate(each, discriminator_steps=2)
    assert_same_state(gan, whole)


def test_augmented_pairs_give_the_same_steps_without_a_pass_over_real_ones():
    images = torch.randn(2, 10, 1, 8, 8, generator=torch.Generator().manual_seed(0)).tanh()
    gans = []
    for kind in hamgan.GAN, Whole:
        networks = hamgan.UNetGenerator(4), hamgan.PatchDiscriminator(4)
        gans.append(kind(*networks, reconstruction=2.0, augment="flip,translation,cutout"))
        method = alternate(gans[-1], small_data(TensorDataset(*images), conditional="paired"))
        assert len(calls_in_a_step(gans[-1], method)) == (6 if kind is Whole else 5)
    assert_same_state(*gans)


@pytest.mark.parametrize("hook", ["losses", "extra_losses"])
def test_a_subclass_may_use_the_whole_graph_in_either_loss(hook):
    def term(gan, real, fake):
        (slopes,) = torch.autograd.grad(gan.discriminator(fake).sum(), fake, create_graph=True)
        return (fake.mean(0) - real.mean(0)).square().sum(), slopes.square().mean()

    class Extra(hamgan.GAN):
        def extra_losses(self, real, fake, latents):
            return term(self, real, fake)

    class Own(hamgan.GAN):
        def losses(self, batch):
            terms = term(self, batch[0], self.generator(batch[1]))
            return [a + b for a, b in zip(super().losses(batch), terms, strict=True)]

    gan = (Own if hook == "losses" else Extra)(*small_gan().children())
    plain, data = Own(*small_gan().children()), small_data()
    fit(gan, data, hamgan.AlternatingGDA(0.1), 1)
    real, latents = (part.float().chunk(2) for part in data.draw(0).joined.data)
    for turn, network in enumerate([plain.discriminator, plain.generator]):
        optimizer = torch.optim.SGD(network.parameters(), 0.1)
        optimizer.zero_grad()
        plain.losses([real[turn], latents[turn]])[1 - turn].backward()
        optimizer.step()
    torch.testing.assert_close(flat(gan), flat(plain))


@pytest.mark.parametrize("name", ["none", "dropout", "spectral norm"])
def test_compiled_turns_take_the_same_steps(name, traced_only):
    gan, whole = both(LAYERS[name][0], r1=0.5, r1_every=2)
    assert not alternate(gan.double(), compile=True).solver.directions.eager
    alternate(whole.double())
    torch.testing.assert_close(gan.state_dict(), whole.state_dict())


def test_parameters_that_share_a_gradient_each_get_their_own():
    class TwoOffsets(nn.Linear):
        def __init__(self):
            super().__init__(3, 2)
            self.first, self.second = (nn.Parameter(torch.zeros(4, 2)) for _ in range(2))

        def forward(self, latents):
            return super().forward(latents) + self.first + self.second

    class Halving(L.Callback):
        def on_before_optimizer_step(self, trainer, gan, optimizer):
            for parameter in gan.parameters():
                if parameter.grad is not None:
                    parameter.grad.mul_(0.5)

    gans = []
    for lr, callbacks in (0.2, [Halving()]), (0.1, []):
        torch.manual_seed(0)
        gans.append(hamgan.GAN(TwoOffsets(), nn.Linear(2, 1)))
        fit(gans[-1], small_data(points()), hamgan.AlternatingGDA(lr, checks="off"), 2, *callbacks)
    torch.testing.assert_close(*map(flat, gans))


def test_a_penalty_over_batch_norm_takes_the_plain_loops_steps_bit_for_bit():
    gan, plain = (small_gan(lambda: nn.BatchNorm1d(8), r1=1.0) for _ in range(2))
    fit(gan, data := small_data(), hamgan.AlternatingGDA(0.1), 1)
    real, latents = (part.float().chunk(2) for part in data.draw(0).joined.data)
    for turn, network in enumerate([plain.discriminator, plain.generator]):
        loss = plain.losses([real[turn], latents[turn]])[1 - turn]
        loss.backward(inputs=[*network.parameters()])
        torch.optim.SGD(network.parameters(), 0.1).step()
    assert flat(gan).equal(flat(plain))
