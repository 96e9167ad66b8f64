import numpy as np
import pytest
import torch

import hamgan
from hamgan.monitors.measures import Measures
from tests.helpers import (
    Rotation,
    assert_equal,
    fit,
    matrices,
    method,
    point,
    rotation_data,
    trainer,
)


def closed_form(game):
    A = matrices().mean(0)
    return ((A @ game.v).square().sum() + (game.u @ A).square().sum()).item() / 2


def test_a_stock_trainer_logs_the_hamiltonian():
    metrics = fit(game := Rotation(), rotation_data(), method("SHGD"), 13).callback_metrics
    assert metrics["hamiltonian/value"] == pytest.approx(closed_form(game), rel=1e-12)
    relative = closed_form(game) / closed_form(Rotation())
    assert metrics["hamiltonian/relative"] == pytest.approx(relative, rel=1e-12)


def test_validate_works_in_inference_mode(tmp_path):
    fitted = fit(game := Rotation(), rotation_data(), method("SHGD"), 13)
    fitted.save_checkpoint(tmp_path / "a.ckpt")
    (found,) = trainer(1).validate(
        Rotation(), datamodule=rotation_data(), ckpt_path=tmp_path / "a.ckpt", verbose=False
    )
    assert found["hamiltonian/value"] == pytest.approx(closed_form(game), rel=1e-12)
    assert found == {key: float(value) for key, value in fitted.callback_metrics.items()}


def test_monitors_do_not_change_the_run():
    def run(every):
        torch.manual_seed(0)
        nn = torch.nn
        generator = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 2))
        gan = hamgan.GAN(generator, nn.utils.parametrizations.spectral_norm(nn.Linear(2, 1)))
        data = hamgan.GANDataModule(torch.randn(20, 2), latent_dim=3, batch_size=4)
        monitors = hamgan.ConvergenceMonitor(every), hamgan.QualityMonitor(every, count=20)
        fit(gan, data, method("SHGD"), 6, *monitors)
        return gan.state_dict()

    assert_equal(run(every=1), run(every=0))


def test_the_estimate_for_large_data_is_unbiased():
    game, data = hamgan.GaussianGAN(start=[0, 1, 0.1, 0.1]), hamgan.GaussianDataModule(seed=0)
    game.adapt(data)
    field, x = hamgan.Field(game, data), point(game)
    exact = Measures(field).at(x, 0, 0)["hamiltonian/value"]
    estimating = Measures(field, exact_up_to=100)
    values = np.array([estimating.at(x, step, 0)["hamiltonian/value"] for step in range(300)])
    # ½‖ξ_A‖² would be too large by 1.5e-3, which is over ten of these standard errors.
    assert abs(values.mean() - exact) < 3 * values.std() / 300**0.5 < 5e-4
