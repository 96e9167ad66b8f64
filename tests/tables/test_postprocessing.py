from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ks_2samp

import hamgan
from hamgan.support.errors import HamganWarning
from hamgan.tables.fidelity import Fidelity
from hamgan.tables.networks import RejectionClassifier
from hamgan.tables.postprocessing import Postprocessing, fit_postprocessing
from tests.example_tables import orders, train
from tests.tables.makers import frame_of, maker_of

pytestmark = pytest.mark.filterwarnings("ignore:The generator has collapsed")


def loosely_tied(slope, rows=2000):
    x, y = np.random.default_rng(0).normal(size=(2, rows))
    frame = pd.DataFrame({"a": x, "b": slope * x + y, "cost": np.exp(2 * y[::-1])})
    return frame, hamgan.TableDataModule(frame).table


def harsh_classifier(schema, lower=True):
    """It likes rows whose first two columns are both high, and if `lower`, those both low."""
    classifier = RejectionClassifier(schema, 2).requires_grad_(False)
    for parameter in classifier.parameters():
        parameter.zero_()
    first, second, last = classifier.layers[::2]
    first.weight[0, [3, 4, 11, 12]], first.weight[1, [3, 4, 11, 12]] = 1, -float(lower)
    second.weight[0], last.weight[0, 0] = 1, 15
    return dict(classifier.state_dict())


def test_rejection_restores_a_dependence_that_the_generator_lacks(monkeypatch):
    monkeypatch.setattr("hamgan.tables.sifting._MOST_STEPS", 150)
    real, table = loosely_tied(0.45)
    maker = maker_of(table)
    assert abs(frame_of(maker).corr().a.b) < 0.05
    made = frame_of(fit_postprocessing(maker, table, sift=True)[0].apply(maker))
    assert made.corr().a.b == pytest.approx(real.corr().a.b, abs=0.12)


def test_no_classifier_can_change_a_column_and_one_that_harms_a_pair_is_left_out(monkeypatch):
    real, table = loosely_tied(0)
    maker, harsh = maker_of(table), harsh_classifier(table.schema)
    assert frame_of(Postprocessing(harsh, []).apply(maker)).corr().a.b > 0.2
    made = frame_of(Postprocessing(harsh_classifier(table.schema, False), []).apply(maker))
    assert all(ks_2samp(real[name], made[name]).statistic < 0.04 for name in real)
    monkeypatch.setattr("hamgan.tables.postprocessing.trained_classifier", lambda *_: harsh)
    assert fit_postprocessing(maker, table, sift=True)[0].sifter is None


def test_the_figures_are_those_of_the_written_rows():
    real, table = loosely_tied(0.45, rows=500)
    fidelity = Fidelity.of(maker_of(table), table)
    wanted = [
        ks_2samp(*pair).statistic
        for pair in zip(real.values.T, fidelity.rows.values.T, strict=True)
    ]
    np.testing.assert_allclose(fidelity.columns, wanted)

    game = train(real := orders()[["city", "net", "tip"]])
    written = game.spec.to_data_units(game.written_samples(2000))
    for index, name in (1, "net"), (2, "tip"):  # the bare generator is far from these
        assert ks_2samp(written[:, index], real[name]).statistic < 0.04
    assert game.metrics()["quality/column_error"] < 0.04


def test_a_poor_result_is_said_at_the_end_and_when_sampling(caplog, monkeypatch):
    """One pair among many is wrong, which need not show as a collapse."""
    monkeypatch.setattr(Fidelity, "collapse", lambda _: "")
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(1000, 7)), columns=list("abcdefg"))
    frame["side"] = np.where(frame.a + 0.2 * random.normal(size=1000) > 0, "left", "right")
    frame["copy"] = frame.side.mask(random.random(1000) < 0.05, "none")
    with pytest.warns(HamganWarning, match="rows are poor: side and copy together.*AUC of 0.[89]"):
        game = train(frame, 1, hamgan.TableGAN(sift=False), relations=False)
    assert game.metrics()["quality/detection"] > 0.8
    hamgan.sample_table(game, 1)
    assert "rows are poor" in caplog.text


def test_the_last_checkpoint_blocks_copies_whichever_step_it_is_of(command):
    real = pd.DataFrame(np.random.default_rng(0).integers(8, size=(90, 4)), columns=list("abcd"))
    (real := real.drop_duplicates()).to_csv("t.csv", index=False)
    quiet = "--checkpoint.best null --monitor.every 0 --quality.every 0"
    assert (
        command(f"fit --config table --data.source t.csv --trainer.max_steps 2 {quiet}").code == 0
    )
    path = "runs/table/version_0/checkpoints/last.ckpt"
    assert hamgan.sample_table(path, 3000).merge(real).empty

    game = hamgan.TableGAN.load_from_checkpoint(path)
    assert game.finish.copies
    other = torch.load(path, weights_only=True)["state_dict"]
    other["average.body.layers.0.bias"] += 1
    game.load_state_dict(dict(other))
    assert game.finish is None


def test_a_released_checkpoint_that_lost_its_blocked_copies_has_them_again():
    run = Path(__file__).parents[1] / "released/9733946/folders/table/runs/table/version_0"
    assert (
        len(hamgan.TableGAN.load_from_checkpoint(run / "checkpoints/last.ckpt").finish.copies) == 36
    )
