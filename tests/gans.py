"""Small GANs, and a quiet trainer."""

import torch
from torch import nn

import hamgan
from tests import helpers

LATENT, WIDTH, HIDDEN = 3, 2, 8


def points(count=40):
    return torch.randn(count, WIDTH, generator=torch.Generator().manual_seed(1))


def small_data(source=None, **options):
    options = {"latent_dim": LATENT, "batch_size": 4, "seed": 0} | options
    return hamgan.GANDataModule(points() if source is None else source, **options)


def network(inputs, outputs, *middle):
    return nn.Sequential(nn.Linear(inputs, HIDDEN), *middle, nn.Tanh(), nn.Linear(HIDDEN, outputs))


def small_gan(layer=nn.Identity, **options):
    """The same weights on each call, with `layer()` inside both networks."""
    torch.manual_seed(0)
    return hamgan.GAN(network(LATENT, WIDTH, layer()), network(WIDTH, 1, layer()), **options)


class Formula(nn.Module):
    """A generator that stays what it is."""

    def __init__(self, function):
        super().__init__()
        self.function, self.unused = function, nn.Parameter(torch.zeros(()))

    def forward(self, latents, second=None):
        return self.function(latents, second) + 0 * self.unused


def fit(game, data, method, steps, *monitors, **options):
    """With these monitors alone, as the others would only take time."""
    given = [type(monitor) for monitor in monitors]
    usual = hamgan.ConvergenceMonitor, hamgan.QualityMonitor
    off = [kind(every=0) for kind in usual if kind not in given]
    return helpers.fit(game, data, method, steps, *monitors, *off, **options)


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def assert_same_state(found, wanted):
    helpers.assert_equal(found.state_dict(), wanted.state_dict())
