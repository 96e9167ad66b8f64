"""A game that has no data, with every method and command."""

import csv
from pathlib import Path

import pytest
import torch

import hamgan
from tests.helpers import METHODS, Rotation, assert_equal, fit, method, point, summary, trainer


class Saddle(hamgan.Game):
    def __init__(self):
        super().__init__()
        self.u, self.v = (torch.nn.Parameter(torch.ones((), dtype=torch.float64)) for _ in "uv")

    def players(self):
        return [self.u], [self.v]

    def losses(self, batch):
        assert batch is None
        g = self.u * self.v + (self.u**2 - self.v**2) / 2
        return g, -g


class WithOneRow(Saddle):
    def losses(self, batch):
        return super().losses(None)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_takes_the_steps_that_it_would_on_one_unused_row(name):
    torch.manual_seed(5)
    fit(game := Saddle(), None, method(name), 4)
    data = hamgan.FiniteSumDataModule(torch.utils.data.TensorDataset(torch.zeros(1)), seed=5)
    fit(other := WithOneRow(), data, method(name), 4)
    assert_equal(point(game), point(other))


def test_one_trainer_fits_twice_validates_and_predicts():
    both, game = trainer(2, hamgan.SGDA(0.1)), Saddle()
    assert both.validate(game, verbose=False)[0]["hamiltonian/value"] == 2
    both.fit(game)
    both.fit_loop.epoch_loop.max_steps = 3
    both.fit(game)
    wanted = torch.tensor([[0.9, -0.1], [0.1, 0.9]]).matrix_power(3).sum(1)
    torch.testing.assert_close(point(game).float(), wanted)
    assert_equal(both.predict(game)[0], torch.stack(game.losses(None)))


@pytest.mark.parametrize("game", [Rotation, hamgan.GaussianGAN])
def test_a_game_that_needs_data_is_told_so(game):
    with pytest.raises(hamgan.InputError, match="There is no data"):
        fit(game(), None, hamgan.SGDA(), 1)


def test_the_commands(command):
    model = f"model: {Saddle.__module__}.Saddle\n"
    Path("own.yaml").write_text(f"{model}method: HGD\ntrainer: {{max_steps: 6}}")
    assert "Data        none" in command("check --config own.yaml").out
    assert command("fit --config own.yaml").code == 0
    assert command("fit --config own.yaml --trainer.max_steps 3").code == 0
    last = "--ckpt_path runs/own/version_1/checkpoints/last.ckpt"
    assert command(f"fit {last} --trainer.max_steps 6").code == 0
    assert summary("runs/own/version_1") == summary("runs/own/version_0")
    wanted = 2 * 0.98**12  # HGD multiplies x by 1 − 2·lr.
    assert f"{wanted:.10g}" in command(f"validate {last}").out
    Path("both.yaml").write_text("base: own.yaml\nseeds: 2\nmethods: {a: HGD}")
    assert command("compare --config both.yaml --compile false").code == 0
    with open("results/both/results.csv") as file:
        assert float([*csv.DictReader(file)][-1]["hamiltonian/value"]) == pytest.approx(wanted)
