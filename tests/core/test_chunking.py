"""Monitors and full passes see what training sees."""

import pytest
import torch
from torch import nn

import hamgan
from tests.gans import fit, network, points, small_data, small_gan
from tests.helpers import trainer


class GroupSpread(nn.Module):
    def forward(self, x):
        groups = x.view(4, -1, x.shape[1])
        return (groups + groups.var(0)).view_as(x)


class OneSize(nn.Module):
    def forward(self, x):
        return x.view(16, -1).view(16, 8)


LAYERS = {"batch norm": lambda: nn.BatchNorm1d(8), "groups": GroupSpread, "one size": OneSize}


def hamiltonian(gan, data):
    (found,) = trainer(1, hamgan.QualityMonitor(every=0)).validate(gan, data, verbose=False)
    return found["hamiltonian/value"]


@pytest.mark.parametrize("n", [301, 513, 1001])
@pytest.mark.parametrize("layer", LAYERS)
def test_any_number_of_samples_trains_and_is_measured(layer, n):
    data = small_data(points(n), batch_size=16, latents="fixed")
    monitor = hamgan.ConvergenceMonitor()
    fitted = fit(small_gan(LAYERS[layer]), data, hamgan.SVRE(p=1), 2, monitor)
    assert fitted.callback_metrics["hamiltonian/value"] > 0


def test_a_critic_that_squeezes_is_measured_exactly():
    class Squeezing(hamgan.Game):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.G, self.D = network(3, 2).double(), network(2, 1).double()

        def players(self):
            return self.G.parameters(), self.D.parameters()

        def losses(self, batch):
            margins = self.D(batch[0]).squeeze() - self.D(self.G(batch[1])).squeeze()
            return (g := margins.sum() / len(margins)), -g

    found, wanted = (
        hamiltonian(Squeezing(), small_data(points(513), chunk_size=c)) for c in (512, 999)
    )
    assert found == pytest.approx(wanted, rel=1e-10)


def test_the_order_of_the_data_and_the_sizes_hardly_change_the_hamiltonian():
    def gan():
        torch.manual_seed(0)
        return hamgan.GAN(network(3, 2), network(2, 1, nn.BatchNorm1d(8)))

    by_class = points(2048) / 4 + torch.arange(4).repeat_interleave(512)[:, None] ** 2
    at_once = hamiltonian(gan(), small_data(by_class, chunk_size=2048))
    shuffled = by_class[torch.randperm(2048)]
    for samples, batch_size in (by_class, 16), (by_class, 100), (shuffled, 16):
        found = hamiltonian(gan(), small_data(samples, batch_size=batch_size))
        assert found == pytest.approx(at_once, rel=0.15)
