"""A run says how it ended."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import hamgan
from scripts.benchmarks.minmax_games import instance
from tests.formulas import Formula
from tests.helpers import fit, summary


def outcome(game, method, steps, *callbacks, data=None):
    fit(game, data, method, steps, hamgan.ConvergenceMonitor(10), *callbacks)
    return method.outcome


def bowl(soft):
    return Formula(lambda x, y: (x[0] - 1) ** 2 + soft * (x[1] - 1) ** 2 - y @ y, [0.0, 0], [1.0])


def test_a_small_h_is_a_solution_only_if_x_is_near_one():
    assert outcome(bowl(1), hamgan.SGDA(0.2), 30).kind == "solved"
    assert outcome(bowl(1).float(), hamgan.SGDA(0.2), 60).kind == "solved"
    assert outcome(bowl(1), hamgan.SGDA(0.2), 5).kind == "out of steps"
    ended = outcome(bowl(1e-6), hamgan.SGDA(0.2), 40)
    assert ended.kind == "out of steps" and "badly conditioned" in ended.advice


def test_a_crawl_is_no_stall_and_nor_is_a_circle():
    ended = outcome(bowl(1e-2), hamgan.HGD(0.2), 60)
    assert ended.kind == "out of steps" and "slowly" in ended.advice
    ended = outcome(Formula(lambda x, y: x @ y, [1.0], [1.0]), hamgan.SGDA(0.01), 40)
    assert ended.kind == "out of steps" and "Implicit" in ended.advice


def test_a_stall_under_constraints_is_a_warning():
    with pytest.warns(hamgan.HamganWarning, match="Stalled: .*no equilibrium.*Implicit"):
        ended = outcome(game := instance("matrix_game", rows=4).game, hamgan.HGD(0.05), 200)
    assert ended.kind == "stalled" and game.metrics()["distance/duality_gap"] > 0.02


def test_a_callback_that_ends_the_run_is_not_taken_for_its_last_step():
    stop = LambdaCallback(on_train_batch_end=lambda trainer, *_: setattr(trainer, "should_stop", 1))
    assert outcome(bowl(1), hamgan.SGDA(), 9, stop).kind == "stopped"


def test_a_neural_gan_has_only_done_its_steps():
    torch.manual_seed(0)
    gan = hamgan.GAN(hamgan.MLPGenerator([4]), hamgan.MLPDiscriminator([4]))
    data = hamgan.GANDataModule(torch.randn(40, 2), latent_dim=2, seed=0)
    ended = outcome(gan, hamgan.Consensus(1e-4), 40, hamgan.QualityMonitor(0), data=data)
    assert ended.kind == "out of steps" and "samples" in ended.advice


def test_the_last_line_and_the_summary(command):
    # With σ near 0 and |φ2| > ½, WGAN's H has a local minimum of about 3/8.
    start = "fit --config wgan --data.n 1000 --method HGD --method.lr 0.05 --trainer.max_steps 300"
    for k, (kind, x0) in enumerate([("stalled", [0.5, 0.01, 0, 1]), ("solved", [0, 1.2, 0, 0.2])]):
        last = command(start, "--model.start", x0).out.splitlines()[-1]
        found = summary(f"runs/wgan/version_{k}")
        assert (found["status"], found["outcome"]) == ("finished", kind)
        assert last == f"Outcome:     {kind}: {found['advice']}"
        assert not any(key.startswith("diagnostics") for key in found["metrics"])


def test_a_comparison_shows_a_run_that_ended_early(command):
    methods = "methods: {Implicit: Implicit, HGD: HGD}"
    Path("a.yaml").write_text(
        f"base: wgan\ndata: {{init_args: {{n: 100}}}}\nseeds: 2\nsteps: 40\n{methods}"
    )
    table = command("compare --config a.yaml --compile false --workers 1").out
    (row,) = [line.split() for line in table.splitlines() if line.startswith("Implicit")]
    assert float(row[1]) < 1e-24 and "0/2" in row
