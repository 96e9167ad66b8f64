"""A comparison's seeds against `fit`, and against an independent implementation's results."""

import statistics

import pytest
import torch

import hamgan
from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.plan import Budget, Setting
from hamgan.compare.seed_run import Builder
from hamgan.compare.through_trainer import run_through_trainer
from hamgan.support.errors import NotTraceable
from tests.helpers import METHOD_CASES, METHODS, OF_EACH_KIND, Rotation, matrices, summary

SMALL = {"class_path": "BilinearDataModule", "init_args": {"n": 5, "dim": 4}}


def builder(kind, arguments, budget, model="SufficientlyBilinear", data=SMALL):
    method = {"class_path": kind, "init_args": arguments}
    return Builder(Setting({"model": model, "data": data, "method": method}, budget))


def together(made, seeds, compile=False):
    return Ensemble(map(made.build, seeds), made.setting.budget, compile).run()


def assert_same_rows(found, wanted):
    assert len(found) == len(wanted)
    for own, other in zip(found, wanted, strict=True):
        assert own | {"seconds": 0} == pytest.approx(other | {"seconds": 0}, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize("label", METHOD_CASES)
def test_a_seed_equals_fit_with_that_seed(label, command):
    kind, own = METHODS[label]
    arguments = {"lr": 0.01} | own
    made = builder(kind, arguments, Budget("steps", 50, 2))
    outcome = together(made, [4, 7])[1]
    if label == "SGDA averaged" or label not in OF_EACH_KIND:  # the slow cases have time for it
        native = Ensemble(map(made.build, [4, 7]), made.setting.budget, compile=True)
        assert native.batched._native is not None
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
    assert ensemble.batched.is_compiled
    assert_same_rows(ensemble.run()[3].rows, run_through_trainer(short, 3, tmp_path).rows)
    whole = builder("LSVRHG", {"lr": 10}, Budget("steps", 16000, 1), "Bilinear", data)
    distances = [o.rows[-1]["distance/optimum_relative"] for o in together(whole, range(10), True)]
    assert 1.5e-16 < statistics.median(distances) < 1e-11  # the reference has 8e-14


@pytest.mark.slow
def test_what_has_no_native_loop_is_compiled_by_inductor(tmp_path, monkeypatch):
    monkeypatch.setattr("hamgan.compare.engine.native.source._MOST_NODES", 0)
    made = builder("SGDA", {"lr": 0.1}, Budget("steps", 20, 2), "Bilinear")
    ensemble = Ensemble(map(made.build, range(2)), made.setting.budget, compile=True)
    assert ensemble.batched.is_compiled and ensemble.batched._native is None
    assert_same_rows(ensemble.run()[1].rows, run_through_trainer(made, 1, tmp_path).rows)


@pytest.mark.parametrize(("kind", "low", "high"), [("LSVRHG", 0, 1e-20), ("SGDA", 0.2, 5)])
def test_the_papers_wgan(kind, low, high):
    made = builder(
        kind, {"lr": 0.02}, Budget("steps", 2000, 1), "GaussianGAN", "GaussianDataModule"
    )
    values = [
        outcome.rows[-1]["hamiltonian/relative"] for outcome in together(made, range(5), True)
    ]
    assert low <= statistics.median(values) < high


class OwnConstant(Rotation):
    def __init__(self):
        super().__init__()
        self.shift = torch.randn(3, 3, dtype=torch.float64)

    def losses(self, batch):
        return super().losses([batch[0] + self.shift])


class OwnBuffer(OwnConstant):
    def __init__(self):
        super().__init__()
        shift = self.__dict__.pop("shift")
        self.register_buffer("shift", shift)


class Matrices(hamgan.GameDataModule):
    def __init__(self):
        super().__init__()
        self.tensors = (matrices(),)


def test_what_differs_between_seeds_is_never_shared(tmp_path):
    def made(game):
        here = "tests.compare.engine.test_engine"
        return builder("SHGD", {}, Budget("steps", 9, 1), f"{here}.{game}", f"{here}.Matrices")

    with pytest.raises(NotTraceable, match="seeds differ"):
        together(made("OwnConstant"), [0, 1])
    alone = run_through_trainer(made("OwnBuffer"), 1, tmp_path)
    assert_same_rows(together(made("OwnBuffer"), [0, 1])[1].rows, alone.rows)
