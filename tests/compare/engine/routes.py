"""Runs a game by both routes, without a config, and compares what they give."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from torch import nn

import hamgan
from hamgan.compare.engine.ensemble import Ensemble
from hamgan.compare.plan import Budget
from hamgan.compare.seed_run import SeedRun
from hamgan.compare.through_trainer import run_through_trainer
from hamgan.support.errors import NotTraceable


class Rows(hamgan.GameDataModule):
    """Features, a target, a label of 0 or 1, and one of three groups."""

    def __init__(self, n=24, **options):
        super().__init__(**({"batch_size": 4} | options))
        x = torch.randn(n, 3)
        y = x.sum(1) / 2 + torch.randn(n) / 4
        self.tensors = x, y, (y > 0).float(), torch.arange(n) % 3


class Quadratic(hamgan.Game):
    """A game that converges, to which a subclass adds a `term`."""

    def __init__(self):
        super().__init__()
        self.u, self.v = (nn.Parameter(torch.randn(3)) for _ in range(2))
        self.build()

    def build(self):
        pass

    def term(self, batch):
        return 0

    def players(self):
        return [self.u], [self.v]

    def losses(self, batch):
        x, u, v = batch[0], self.u, self.v
        g = ((x @ u - batch[1]) * (x @ v)).mean() + u @ u / 2 - v @ v / 2 + self.term(batch)
        return g, -g


def sgda():
    return hamgan.SGDA(lr=0.05, checks="off")


class Case:
    """It stands in for a `Builder`. Its arguments make a game, its data and a method."""

    def __init__(self, game=Quadratic, method=sgda, data=Rows, budget=("steps", 12, 2), **trainer):
        self.makers, self.trainer = (game, data, method), {"precision": "64-true"} | trainer
        self.setting = SimpleNamespace(budget=Budget(*budget))
        self.config = {section: {} for section in ("model", "data", "method", "trainer")}

    def build(self, seed):
        L.seed_everything(seed, verbose=False)
        diagnostics = hamgan.DiagnosticsMonitor(verdict=False)
        monitors = [hamgan.ConvergenceMonitor(), hamgan.QualityMonitor(), diagnostics]
        return SeedRun(*(make() for make in self.makers), monitors, dict(self.trainer))

    def ensemble(self, seeds=(0, 1), compile=False):
        return Ensemble(map(self.build, seeds), self.setting.budget, compile)

    def alone(self, seed):
        with tempfile.TemporaryDirectory() as folder:
            return run_through_trainer(self, seed, Path(folder))

    def reason(self):
        """Why it needs a Trainer, whether that shows before the run or in it."""
        try:
            (ensemble := self.ensemble()).run()
        except NotTraceable as error:
            return str(error)
        return ensemble.reasons.get(1)

    def assert_routes_agree(self, *compile, seeds=(0, 1), checked=(-1,)):
        """A later seed is checked, since it is the first one's graph that they share."""
        wanted = {k: self.alone(seeds[k]) for k in checked}
        for each in compile or [False]:
            outcomes = (ensemble := self.ensemble(seeds, each)).run()
            assert (ensemble.reasons, ensemble.is_compiled) == ({}, each), ensemble.reasons
            for k, other in wanted.items():
                assert outcomes[k].status == other.status
                assert_same_rows(outcomes[k].rows, other.rows)
        return outcomes


def assert_same_rows(found, wanted):
    assert len(found) == len(wanted)
    for own, other in zip(found, wanted, strict=True):
        close = pytest.approx(other | {"seconds": 0}, rel=1e-9, abs=1e-13, nan_ok=True)
        assert own | {"seconds": 0} == close, f"{own} is not {other}"
