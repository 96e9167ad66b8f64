import numpy as np
import pytest
import torch

import hamgan
from tests.helpers import fit, point


def hamiltonian_at_solution(game, data):
    game.adapt(data)
    return hamgan.Field(game, data).full_xi(game.solution().detach()).square().sum() / 2


@pytest.mark.parametrize("options", [{}, {"matrices": "positive_definite"}, {"dim": 1}, {"n": 9}])
def test_the_bilinear_solution_is_an_equilibrium(options):
    data = hamgan.BilinearDataModule(**({"n": 4, "dim": 4} | options))
    assert hamiltonian_at_solution(hamgan.Bilinear(), data) < 1e-28


def test_the_other_known_solutions():
    interpolated = hamgan.BilinearDataModule(4, 4, interpolated=True)
    assert hamiltonian_at_solution(hamgan.SufficientlyBilinear(), interpolated) == 0
    assert hamiltonian_at_solution(hamgan.GaussianGAN(), hamgan.GaussianDataModule(50)) < 1e-28


def test_a_singular_rectangular_game_goes_to_its_nearest_solution(tmp_path):
    A = np.array([[[1.0, 1, 0], [2, 2, 0]]])
    np.savez(tmp_path / "game.npz", A=A, b=A @ np.ones(3), c=np.ones(2) @ A)
    data = hamgan.BilinearDataModule(arrays=str(tmp_path / "game.npz"))
    game = hamgan.Bilinear(start=[1, 1, 1, 1, 5])
    metrics = fit(game, data, hamgan.HGD(0.1), 20).callback_metrics
    torch.testing.assert_close(
        point(game), torch.tensor([-0.2, -1.4, -1, -1, 5], dtype=torch.float64)
    )
    assert metrics["distance/optimum_relative"] < 1e-25


def test_a_game_without_an_equilibrium_says_so():
    data = hamgan.BilinearDataModule(arrays={"A": [[[1.0], [0]]], "b": [[0, 1.0]]})
    with pytest.warns(UserWarning, match="no equilibrium"):
        assert hamiltonian_at_solution(hamgan.Bilinear(), data) == 0.5


def test_the_generator_distance_ignores_the_sign_of_sigma():
    game = hamgan.GaussianGAN(start=[1, -2, 0, 0])
    game.adapt(data := hamgan.GaussianDataModule(100))
    y = data.tensors[0].numpy()
    assert game.metrics()["distance/generator"] == pytest.approx(abs(1 - y.mean()) + 2 - y.std())
