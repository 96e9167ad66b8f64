"""A comparison's seeds against `fit`, and against an independent implementation's results."""

import statistics

import pytest

from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.plan import Budget, Setting
from hamgan.compare.seed_run import Builder
from hamgan.compare.through_trainer import run_through_trainer
from tests.compare.engine.routes import assert_same_rows
from tests.helpers import METHOD_CASES, METHODS, OF_EACH_KIND, summary

SMALL = {"class_path": "BilinearDataModule", "init_args": {"n": 5, "dim": 4}}


def builder(kind, arguments, budget, model="SufficientlyBilinear", data=SMALL):
    method = {"class_path": kind, "init_args": arguments}
    return Builder(Setting({"model": model, "data": data, "method": method}, budget))


def together(made, seeds, compile=False):
    return Ensemble(map(made.build, seeds), made.setting.budget, compile).run()


@pytest.mark.parametrize("label", METHOD_CASES)
def test_a_seed_equals_fit_with_that_seed(label, command):
    kind, own = METHODS[label]
    arguments = {"lr": 0.01} | own
    made = builder(kind, arguments, Budget("steps", 50, 2))
    outcome = together(made, [4, 7])[1]
    if label == "SGDA averaged" or label not in OF_EACH_KIND:  # the slow cases have time for it
        native = Ensemble(map(made.build, [4, 7]), made.setting.budget, compile=True)
        assert native.is_compiled
        assert_same_rows(native.run()[1].rows, outcome.rows)
    flags = [word for key, value in arguments.items() for word in (f"--method.{key}", value)]
    command(
        f"fit --config sufficiently_bilinear --data.n 5 --data.dim 4 --method {kind} "
        "--seed_everything 7 --trainer.max_steps 50",
        *flags,
    )
    wanted = summary("runs/sufficiently_bilinear/version_0")["metrics"]
    assert {key: outcome.rows[-1][key] for key in wanted} == pytest.approx(wanted, rel=1e-9)


DECREASING = {"class_path": "DecreasingLR", "init_args": {"switch_step": 20}}
COSINE = {"class_path": "CosineAnnealingLR", "init_args": {"T_max": 70}}


@pytest.mark.parametrize(
    ("kind", "arguments", "budget", "data"),
    [
        ("SGDA", {"scheduler": DECREASING}, Budget("steps", 530, 7), {}),
        ("SVRE", {"scheduler": COSINE, "p": 0.3}, Budget("gradients", 400, 9), {}),
        ("LSVRHG", {"p": 0.3}, Budget("gradients", 300, 50), {"pairs": 2, "chunk_size": 2}),
        ("SHGD", {}, Budget("steps", 20, 50), {"matrices": "positive_definite", "batch_size": 3}),
    ],
)
def test_both_ways_give_the_same_rows(kind, arguments, budget, data, tmp_path):
    data = SMALL | {"init_args": SMALL["init_args"] | data}
    made = builder(kind, {"lr": 0.001} | arguments, budget, data=data)
    assert_same_rows(together(made, [0, 1])[1].rows, run_through_trainer(made, 1, tmp_path).rows)


def test_the_papers_bilinear_game_compiled(tmp_path):
    data = {"class_path": "BilinearDataModule"}
    short = builder("LSVRHG", {"lr": 10}, Budget("steps", 600, 3), "Bilinear", data)
    ensemble = Ensemble(map(short.build, range(10)), short.setting.budget, compile=True)
    assert ensemble.is_compiled
    assert_same_rows(ensemble.run()[3].rows, run_through_trainer(short, 3, tmp_path).rows)
    whole = builder("LSVRHG", {"lr": 10}, Budget("steps", 16000, 1), "Bilinear", data)
    distances = [o.rows[-1]["distance/optimum_relative"] for o in together(whole, range(10), True)]
    assert 1.5e-16 < statistics.median(distances) < 1e-11  # the reference has 8e-14


def test_without_a_compiler_it_says_so_and_runs_the_seeds_together(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr("hamgan.compare.engine.ensemble._say_once", (said := []).append)
    monkeypatch.setattr("hamgan.compare.engine.batched_seed.BatchedSeed.advance", None)
    made = builder("LSVRHG", {"lr": 0.1}, Budget("steps", 20, 2), "Bilinear")
    assert_same_rows(
        together(made, [0, 1], True)[1].rows, run_through_trainer(made, 1, tmp_path).rows
    )
    assert "no C++ compiler" in said[0]


@pytest.mark.parametrize(("kind", "low", "high"), [("LSVRHG", 0, 1e-20), ("SGDA", 0.2, 5)])
def test_the_papers_wgan(kind, low, high):
    made = builder(
        kind, {"lr": 0.02}, Budget("steps", 2000, 1), "GaussianGAN", "GaussianDataModule"
    )
    values = [
        outcome.rows[-1]["hamiltonian/relative"] for outcome in together(made, range(5), True)
    ]
    assert low <= statistics.median(values) < high
