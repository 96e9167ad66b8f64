"""A test for each row of docs/lightning.md, and a check that the rows are all of Lightning's."""

import copy
import inspect
import re
from datetime import timedelta
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import LayerSync, TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

import hamgan
from tests.helpers import Iterates, Rotation, assert_equal, matrices, point, rotation_data

EPOCH = 7  # steps: seven components, in batches of one
H = "hamiltonian/value"
QUIET = ("logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary")


class Hooks(L.Callback):
    """The steps at which each hook was called."""

    def __init__(self):
        self.at = {}
        for name in "train_epoch_start", "train_epoch_end", "validation_end", "sanity_check_end":
            self.at[name] = []
            setattr(self, f"on_{name}", lambda t, _, name=name: self.at[name].append(t.global_step))


def made(*callbacks, method=None, **options):
    options = dict.fromkeys(QUIET, False) | {"accelerator": "cpu", "max_steps": 20} | options
    trainer = L.Trainer(callbacks=[*callbacks, method or hamgan.SHGD(0.1), Hooks()], **options)
    (trainer.hooks,) = (each.at for each in trainer.callbacks if isinstance(each, Hooks))
    return trainer


def run(*callbacks, ckpt_path=None, game=None, **options):
    trainer = made(*callbacks, **options)
    trainer.fit(game or Rotation(), rotation_data(), ckpt_path=ckpt_path)
    return trainer


def saving(*callbacks, **options):
    return run(*callbacks, enable_checkpointing=True, **options)


def ends_as_usual(trainer):
    return torch.equal(point(trainer.lightning_module), point(run().lightning_module))


def hamiltonian(path):
    weights, A = torch.load(path)["state_dict"], matrices().mean(0)
    return pytest.approx(((A @ weights["v"]).square() + (weights["u"] @ A).square()).sum() / 2)


class Logging(Rotation):
    def __init__(self, width=3):
        super().__init__()
        self.save_hyperparameters()

    def losses(self, batch):
        self.log("step_seen", float(self.global_step))
        return super().losses(batch)


def logged(**options):
    run(game=Logging(), logger=(logger := CSVLogger(".")), **options)
    return Path(logger.log_dir)


def steps_logged(folder):
    header, *rows = (line.split(",") for line in (folder / "metrics.csv").read_text().splitlines())
    rows = [dict(zip(header, row, strict=True)) for row in rows]
    return [(int(row["step"]), float(row["step_seen"])) for row in rows if row["step_seen"]]


class Evaluated(Rotation):
    def __init__(self):
        super().__init__()
        self.seen = []

    def validation_step(self, batch, *_):
        self.seen.append(batch.item())

    def val_dataloader(self):
        return torch.utils.data.DataLoader(torch.arange(5))

    test_step = predict_step = validation_step
    test_dataloader = predict_dataloader = val_dataloader


def batches_of(stage, **options):
    getattr(made(**options), stage)(game := Evaluated(), datamodule=rotation_data())
    return game.seen


def validates_alike(inference_mode):
    (found,) = made(inference_mode=inference_mode).validate(Rotation(), rotation_data())
    A = matrices().mean(0)
    return found[H] == pytest.approx((A.sum(0).square().sum() + A.sum(1).square().sum()) / 2)


def finds_anomaly():
    class Root(Rotation):
        def losses(self, batch):
            return [loss + (0 * self.u * self.v).sum().sqrt() for loss in super().losses(batch)]

    with pytest.raises((RuntimeError, hamgan.InputError), match="returned nan"):
        run(game=Root(), detect_anomaly=True)
    return True


def is_deterministic():
    try:
        return ends_as_usual(run(deterministic=True))
    finally:
        torch.use_deterministic_algorithms(False)


def saves_by_plugin():
    class Counting(TorchCheckpointIO):
        count = 0

        def save_checkpoint(self, *_, **__):
            self.count += 1

    saving(plugins=[plugin := Counting()])
    return plugin.count == 3


def stop_at_once():
    return stock.LambdaCallback(on_train_batch_end=lambda t, *_: setattr(t, "should_stop", True))


ARGUMENTS = {
    "accelerator": lambda: ends_as_usual(run(accelerator=L.pytorch.accelerators.CPUAccelerator())),
    "strategy": lambda: ends_as_usual(run(strategy="single_device")),
    "devices": lambda: ends_as_usual(run(devices=1)),  # two: tests/runs/test_processes.py
    "num_nodes": lambda: ends_as_usual(run(num_nodes=1)),
    "use_distributed_sampler": lambda: ends_as_usual(run(use_distributed_sampler=False)),
    "precision": lambda: ends_as_usual(run(game=Rotation().float(), precision="64-true")),
    "logger": lambda: H in (logged() / "metrics.csv").read_text(),
    "callbacks": lambda: run().hooks["train_epoch_start"] == [0, 7, 14],
    "fast_dev_run": lambda: run(fast_dev_run=9).global_step == 9,
    "max_epochs": lambda: run(max_steps=-1, max_epochs=2).hooks["train_epoch_end"] == [7, 14],
    "min_epochs": lambda: run(max_steps=-1, min_epochs=2, max_time=timedelta(0)).global_step == 14,
    "max_steps": lambda: run(max_steps=9).global_step == 9,
    "min_steps": lambda: run(stop_at_once(), min_steps=9).global_step == 9,
    "max_time": lambda: run(max_steps=-1, max_time=timedelta(seconds=0.2)).should_stop,
    "limit_train_batches": lambda: (
        run(limit_train_batches=0.5).hooks["train_epoch_end"][:2] == [3, 6]
        and run(limit_train_batches=9).hooks["train_epoch_end"] == [9, 18, 20]
        and ends_as_usual(run(limit_train_batches=2))
    ),
    "limit_val_batches": lambda: batches_of("validate", limit_val_batches=2) == [0, 1],
    "limit_test_batches": lambda: batches_of("test", limit_test_batches=3) == [0, 1, 2],
    "limit_predict_batches": lambda: batches_of("predict", limit_predict_batches=1) == [0],
    "val_check_interval": lambda: (
        run(val_check_interval=3).hooks["validation_end"][:4] == [0, 3, 6, 10]
        and run(val_check_interval=9).hooks["validation_end"] == [0, 9, 18]
        and ends_as_usual(run(val_check_interval="00:00:10:00"))
    ),
    "check_val_every_n_epoch": lambda: (
        run(check_val_every_n_epoch=2).hooks["validation_end"] == [0, 14]
    ),
    "num_sanity_val_steps": lambda: batches_of("fit", num_sanity_val_steps=1)[:3] == [0, 0, 1],
    "log_every_n_steps": lambda: steps_logged(logged(log_every_n_steps=10)) == [(9, 9), (19, 19)],
    "enable_checkpointing": lambda: saving().checkpoint_callback.best_model_path.endswith(
        "20.ckpt"
    ),
    "enable_progress_bar": lambda: ends_as_usual(run(enable_progress_bar=True)),
    "enable_model_summary": lambda: ends_as_usual(run(enable_model_summary=True)),
    "deterministic": is_deterministic,
    "benchmark": lambda: ends_as_usual(run(benchmark=False)),
    "inference_mode": lambda: validates_alike(True) and validates_alike(False),
    "profiler": lambda: (
        len(run(profiler="simple").profiler.recorded_durations["optimizer_step"]) == 20
    ),
    "detect_anomaly": finds_anomaly,
    "barebones": lambda: ends_as_usual(run(barebones=True)),
    "plugins": saves_by_plugin,
    "reload_dataloaders_every_n_epochs": lambda: ends_as_usual(
        run(reload_dataloaders_every_n_epochs=1)
    ),
    "default_root_dir": lambda: saving(default_root_dir="a") and any(Path("a").rglob("*.ckpt")),
    "enable_autolog_hparams": lambda: "width: 3" in (logged() / "hparams.yaml").read_text(),
    "model_registry": lambda: ends_as_usual(run(model_registry="unused/without/litmodels")),
    "gradient_clip_algorithm": lambda: ends_as_usual(run(gradient_clip_algorithm="value")),
}


class TwoProcesses(DDPStrategy):
    """Enough of a second process for a refusal that comes before any is started."""

    world_size = 2


def with_synced_batch_norm():
    class Syncing(LayerSync):
        apply = revert = staticmethod(lambda model: model)

    trainer = made(strategy=TwoProcesses(), plugins=[Syncing()], devices=1)
    hamgan.games.trainer_support.check_fit(trainer, Rotation())


REFUSED_ARGUMENTS = {
    "overfit_batches": lambda: run(overfit_batches=2),
    "accumulate_grad_batches": lambda: run(accumulate_grad_batches=2),
    "gradient_clip_val": lambda: run(gradient_clip_val=1.0),
    "sync_batchnorm": with_synced_batch_norm,
}


def scores_are_those_of_the_weights(**options):
    saver = stock.ModelCheckpoint("saved", monitor=H, save_top_k=-1, **options)
    saving(saver)
    assert len(saver.best_k_models) >= 2
    return all(score == hamiltonian(path) for path, score in saver.best_k_models.items())


def stops_only_a_run_that_worsens(**options):
    def steps(method):
        return run(stock.EarlyStopping(H, patience=2), method=method, max_steps=60, **options)

    return steps(hamgan.HGD(0.05)).global_step == 60 and steps(hamgan.SGDA(0.5)).global_step < 60


def averages(callback, mean):
    trainer = run(path := Iterates(), callback)
    return torch.allclose(point(trainer.lightning_module), mean(torch.stack(path.points[1:])))


def moving_mean(points):
    mean = points[0]
    for x in points[1:]:
        mean = (mean + x) / 2
    return mean


def writes_predictions():
    class Writer(stock.BasePredictionWriter):
        def write_on_batch_end(self, trainer, game, prediction, *_):
            self.found = prediction

    made(writer := Writer()).predict(Rotation(), rotation_data())
    return torch.allclose(writer.found[0], matrices().mean(0).sum())


def resumes_after_an_exception():
    def crash(trainer, *_):
        if trainer.global_step == 10:
            raise OSError

    with pytest.raises(OSError):
        saving(stock.OnExceptionCheckpoint("."), stock.LambdaCallback(on_train_batch_start=crash))
    return ends_as_usual(run(ckpt_path="on_exception.ckpt"))


def notices_a_spike():
    class Spiking(Rotation):
        def losses(self, batch):
            return [loss + 100.0 * (self.global_step == 15) for loss in super().losses(batch)]

    with pytest.raises(RuntimeError, match="spike"):
        run(
            stock.SpikeDetection(window=3, atol=1.0, exclude_batches_path="./a.json"),
            game=Spiking(),
        )
    return True


def logs(text, callback):
    run(callback, logger=(logger := CSVLogger(".")), log_every_n_steps=1)
    return text in (Path(logger.log_dir) / "metrics.csv").read_text()


def saves_its_own_way():
    class Own(stock.Checkpoint):
        def on_train_epoch_end(self, trainer, _):
            trainer.save_checkpoint(f"{trainer.current_epoch}.ckpt")

    return saving(Own()) and ends_as_usual(run(ckpt_path="1.ckpt"))


def bar(kind):
    return run(kind(), enable_progress_bar=True).progress_bar_callback.total_train_batches


class Bare(stock.ProgressBar):
    def disable(self):
        pass


CALLBACKS = {
    "BasePredictionWriter": writes_predictions,
    "Callback": lambda: ends_as_usual(run(L.Callback())),
    "Checkpoint": saves_its_own_way,
    "DeviceStatsMonitor": lambda: logs("cpu_percent", stock.DeviceStatsMonitor()),
    "EarlyStopping": lambda: (
        stops_only_a_run_that_worsens() and stops_only_a_run_that_worsens(val_check_interval=10)
    ),
    "LambdaCallback": lambda: run(stop_at_once()).global_step == 1,
    "LearningRateMonitor": lambda: logs("lr-SGD/pg2", stock.LearningRateMonitor()),
    "ModelCheckpoint": lambda: (
        scores_are_those_of_the_weights() and scores_are_those_of_the_weights(every_n_train_steps=6)
    ),
    "ModelSummary": lambda: ends_as_usual(run(stock.ModelSummary())),
    "RichModelSummary": lambda: ends_as_usual(run(stock.RichModelSummary())),
    "OnExceptionCheckpoint": resumes_after_an_exception,
    "ProgressBar": lambda: bar(Bare) <= EPOCH,
    "RichProgressBar": lambda: bar(stock.RichProgressBar) <= EPOCH,
    "TQDMProgressBar": lambda: bar(stock.TQDMProgressBar) <= EPOCH,
    "SpikeDetection": notices_a_spike,
    "ThroughputMonitor": lambda: logs(
        "samples_per_sec", stock.ThroughputMonitor(lambda _: 2, window_size=2)
    ),
    "Timer": lambda: run(stock.Timer(timedelta(0), "epoch"), min_steps=1).global_step == EPOCH,
    "WeightAveraging": lambda: averages(stock.WeightAveraging(), lambda points: points.mean(0)),
    "EMAWeightAveraging": lambda: averages(stock.EMAWeightAveraging(decay=0.5), moving_mean),
}
REFUSED_CALLBACKS = {
    "BackboneFinetuning": (),
    "BaseFinetuning": (),
    "BatchSizeFinder": (),
    "GradientAccumulationScheduler": ({0: 2},),
    "LearningRateFinder": (),
    "ModelPruning": ("l1_unstructured",),
    "StochasticWeightAveraging": (0.01,),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_rows_are_all_of_lightnings_and_those_of_the_docs():
    assert {*ARGUMENTS, *REFUSED_ARGUMENTS} == set(inspect.signature(L.Trainer).parameters)
    assert {*CALLBACKS, *REFUSED_CALLBACKS} == set(stock.__all__)
    page = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text(encoding="utf-8")
    said = {
        name: verdict.startswith("Refused")
        for names, verdict in re.findall(r"(?m)^\| (`.*?) \| (.*)", page)
        for name in re.findall(r"`(\w+)`", names)
    }
    for name in ARGUMENTS | CALLBACKS | REFUSED_ARGUMENTS | REFUSED_CALLBACKS:
        assert said[name] == (name in REFUSED_ARGUMENTS | REFUSED_CALLBACKS), name


@pytest.mark.parametrize("name", ARGUMENTS | CALLBACKS)
# What Lightning says of these uses with any module, and a divergence that a case brings about.
@pytest.mark.filterwarnings("ignore:predict returned None", "ignore:Couldn't infer the batch")
@pytest.mark.filterwarnings("ignore:.*fit.ckpt_path=", "ignore:When using the `Throughput")
@pytest.mark.filterwarnings("ignore:Error detected in", "ignore:H keeps rising")
def test_it_works(name):
    assert (ARGUMENTS | CALLBACKS)[name]()


@pytest.mark.parametrize("name", REFUSED_ARGUMENTS | REFUSED_CALLBACKS)
def test_it_is_refused_by_name(name):
    with pytest.raises(hamgan.InputError, match=f"{name} does not apply"):
        if name in REFUSED_ARGUMENTS:
            REFUSED_ARGUMENTS[name]()
        run(getattr(stock, name)(*REFUSED_CALLBACKS[name]))


def test_a_checkpoint_by_time_is_refused():
    with pytest.raises(hamgan.InputError, match="train_time_interval"):
        saving(stock.ModelCheckpoint(train_time_interval=timedelta(seconds=1)))


def test_a_hook_that_is_never_called_is_named():
    with pytest.warns(hamgan.HamganWarning, match="on_after_backward is never called"):
        run(stock.LambdaCallback(on_after_backward=lambda *_: None))


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({}, 14),
        ({"save_on_train_epoch_end": False}, 14),
        *(({"every_n_train_steps": step}, step) for step in (3, 7, 9)),
    ],
)
@pytest.mark.parametrize(
    "limit",
    [
        {"max_steps": 28},
        {"max_steps": 28, "val_check_interval": 3},
        {"max_steps": -1, "max_epochs": 4, "check_val_every_n_epoch": 2},
    ],
)
def test_a_resumed_run_has_the_hooks_and_logs_of_an_unbroken_one(options, step, limit):
    class Journal(L.Callback):
        """Its state is all the hooks so far, so that none may be lost or called twice."""

        def __init__(self):
            self.entries = []
            for hook in "train_epoch_start", "train_epoch_end", "validation_end":
                setattr(self, f"on_{hook}", partial(self.note, hook))

        def note(self, hook, trainer, _):
            self.entries.append((hook, trainer.global_step, trainer.current_epoch))

        def state_dict(self):
            return {"entries": list(self.entries)}

        def load_state_dict(self, state):
            self.entries = state["entries"]

    saver = stock.ModelCheckpoint("saved", "{step}", save_top_k=-1, **options)
    limit = limit | {"num_sanity_val_steps": 0}
    whole = saving(saver, journal := Journal(), game=Logging(), **limit)
    path = max(Path("saved").iterdir(), key=lambda path: -abs(int(path.stem[5:]) - step))
    logger, first = CSVLogger("."), int(path.stem[5:])
    more = {"game": Logging(), "logger": logger, "log_every_n_steps": 1}
    resumed = run(again := Journal(), ckpt_path=path, **more, **limit)
    assert_equal(point(resumed.lightning_module), point(whole.lightning_module))
    assert again.entries == journal.entries
    assert steps_logged(Path(logger.log_dir)) == [(k, k) for k in range(first, 28)]


def test_an_averaged_checkpoint_has_the_score_of_its_weights():
    for options in {}, {"every_n_train_steps": 4}:
        saver = stock.ModelCheckpoint("saved", monitor=H, save_top_k=-1, **options)
        saving(saver, hamgan.ConvergenceMonitor(), stock.EMAWeightAveraging(decay=0.7))
        assert all(score == hamiltonian(path) for path, score in saver.best_k_models.items())
    saver = stock.ModelCheckpoint("outputs", monitor=H, save_top_k=-1)
    saving(saver, method=hamgan.SGDA(0.3, output="average"))
    assert all(score == hamiltonian(path) for path, score in saver.best_k_models.items())


def test_a_game_can_be_copied_while_it_trains():
    copies = []
    run(stock.LambdaCallback(on_train_end=lambda _, game: copies.append(copy.deepcopy(game))))
    assert_equal(point(copies[0]), point(run().lightning_module))
