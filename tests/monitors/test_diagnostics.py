from contextlib import nullcontext

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hamgan
from hamgan.monitors.spectrum import eigenvalues
from tests.helpers import Rotation, assert_equal, fit, matrices, point, rotation_data
from tests.methods.test_other_methods import Damped


def test_eigenvalues_match_a_dense_jacobian():
    networks = hamgan.MLPGenerator([6], "tanh"), hamgan.MLPDiscriminator([6], "tanh")
    samples = torch.randn(20, 2, generator=torch.Generator().manual_seed(0))
    gan, data = hamgan.GAN(*networks), hamgan.GANDataModule(samples, 3, seed=0, chunk_size=8)
    gan.adapt(data)
    field, x = hamgan.Field(gan.double(), data), point(gan)
    steps = 1e-6 * torch.eye(len(x), dtype=torch.float64)
    dense = torch.stack([field.full_xi(x + h) - field.full_xi(x - h) for h in steps], dim=1) / 2e-6
    with field.jacobian(x) as jacobian:
        wanted, found = np.linalg.eigvals(dense), eigenvalues(jacobian, 6)
    assert len(x) > 40
    np.testing.assert_allclose(abs(found), np.sort(abs(wanted))[::-1][:6], atol=1e-6)
    assert all(abs(wanted - value).min() < 1e-6 for value in found)
    torch.testing.assert_close(field.full_products(x, x), torch.stack([x @ dense, dense @ x]))


def test_rotation_and_variance_against_closed_forms():
    def run(game, method):
        return fit(game, rotation_data(), method, 2, hamgan.DiagnosticsMonitor(1)).callback_metrics

    exact = run(game := Rotation(), hamgan.HGD())
    assert (exact["diagnostics/rotation"], exact["diagnostics/variance"]) == pytest.approx((1, 0))
    fit(unwatched := Rotation(), rotation_data(), hamgan.HGD(), 2)
    assert_equal(point(game), point(unwatched))
    noisy, A = run(game := Damped(0.5), hamgan.SGDA()), matrices().mean(0)
    u, v = game.u.detach(), game.v.detach()
    first, second = A @ v + 0.5 * u, 0.5 * v - u @ A
    turning = (A @ second).square().sum() + (first @ A).square().sum()
    share = turning / (turning + 0.25 * (first @ first + second @ second))
    assert noisy["diagnostics/rotation"] == pytest.approx(share.item())
    variance = torch.cat([matrices() @ v, u @ matrices()], dim=1).var(0, correction=0).sum()
    assert noisy["diagnostics/variance"] == pytest.approx(variance.item(), rel=0.4)


@pytest.mark.parametrize(("s", "unstable"), [(-0.5, True), (0, False), (0.5, False)])
def test_an_unstable_equilibrium_is_named(s, unstable):
    monitor = hamgan.DiagnosticsMonitor()
    with pytest.warns(hamgan.HamganWarning, match="unstable") if unstable else nullcontext():
        fit(Damped(s), rotation_data(), hamgan.HGD(0.3), 100, monitor)
    assert "real part -0.5," in monitor.finding if unstable else monitor.finding is None


def test_the_plot_reaches_tensorboard(command):
    command("fit --config wgan --diagnostics.every 5 --trainer.max_steps 5")
    assert len(EventAccumulator("runs/wgan/version_0").Reload().Images("eigenvalues")) == 2
