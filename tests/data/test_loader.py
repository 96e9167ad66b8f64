"""A loader's workers, also where they are spawned, as on macOS and Windows."""

import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import hamgan
from tests.gans import small_data, small_gan
from tests.helpers import ENVIRONMENT, Rotation, assert_equal, fit, matrices, point, rotation_data

slow = pytest.mark.slow
STARTS = multiprocessing.get_all_start_methods()
needs_fork = pytest.mark.skipif("fork" not in STARTS, reason="spawned workers cannot import a test")


@pytest.fixture
def start_by():
    before = multiprocessing.get_start_method(allow_none=True)
    yield lambda way: multiprocessing.set_start_method(way, force=True)
    multiprocessing.set_start_method(before, force=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (Rotation(), rotation_data()),
        lambda: (small_gan(), small_data("ring")),
        lambda: (hamgan.GaussianGAN(), hamgan.GaussianDataModule(n=100)),
    ],
)
def test_a_workers_copy_of_the_data_draws_alike_and_holds_no_trainer(make):
    game, data = make()
    fitted = fit(game, data, hamgan.SGDA(), 1)
    copy = pickle.loads(pickle.dumps(fitted.train_dataloader.dataset))
    assert_equal(copy[700].joined.data, data.draw(700).joined.data)
    assert data.trainer is fitted


@slow
@pytest.mark.parametrize("way", [way for way in STARTS if way != "fork"])
def test_spawned_workers_take_the_same_steps_across_epochs_validation_and_resuming(
    way, start_by, tmp_path
):
    class Validating(Rotation):
        def val_dataloader(self):
            dataset = TensorDataset(matrices())
            return DataLoader(dataset, 7, num_workers=workers, persistent_workers=workers > 0)

    start_by(way)
    workers, saver = 0, ModelCheckpoint(tmp_path, "a", every_n_train_steps=10)
    fit(alone := Validating(), rotation_data(), hamgan.SHGD(), 16, saver, enable_checkpointing=True)
    workers, game = 1, Validating()
    options = {"ckpt_path": tmp_path / "a.ckpt", "val_check_interval": 3}
    fit(game, rotation_data(num_workers=1), hamgan.SHGD(), 16, **options)
    assert_equal(point(game), point(alone))


OWN_DATASET = """
import torch

class Points(torch.utils.data.Dataset):
    def __len__(self):
        return 64

    def __getitem__(self, k):
        return torch.randn(2) + k / 64
"""


@slow
def test_a_spawned_worker_finds_the_dataset_that_a_config_names(command, start_by, tmp_path):
    (tmp_path / "my_points.py").write_text(OWN_DATASET)
    (tmp_path / "a.yaml").write_text("data: {init_args: {source: {class_path: my_points.Points}}}")
    start_by("spawn")
    done = command(
        "fit --config ring --config a.yaml --data.num_workers 1 --trainer.max_steps 2 "
        "--quality.every 0 --checkpoint.best null"
    )
    assert done.code == 0, done.err


@pytest.mark.filterwarnings("ignore:Got pickle error")
def test_data_that_cannot_be_sent_is_explained(start_by):
    class Local(TensorDataset):
        pass

    start_by("spawn")
    data = hamgan.FiniteSumDataModule(Local(matrices()), num_workers=1)
    with pytest.raises(hamgan.InputError, match=r"Local.*top level of a module"):
        iter(data.train_dataloader())


@needs_fork
def test_bad_input_in_a_worker_has_its_plain_message(start_by):
    class Broken(TensorDataset):
        def __getitem__(self, k):
            raise hamgan.InputError("Item 3 is broken.")

    start_by("fork")
    data = hamgan.FiniteSumDataModule(Broken(matrices()), num_workers=1)
    with pytest.raises(hamgan.InputError, match=r"^Item 3 is broken\.$"):
        next(iter(data.train_dataloader()))


@needs_fork
def test_workers_outlive_the_signals_that_stop_a_run(start_by):
    class Signalled(TensorDataset):
        def __getitem__(self, k):
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
                os.kill(os.getpid(), number)
            return super().__getitem__(k)

    start_by("fork")
    data = hamgan.FiniteSumDataModule(Signalled(matrices()), seed=0, num_workers=1)
    draw = next(iter(data.train_dataloader()))
    assert_equal(draw.joined.data, rotation_data().draw(0).joined.data)


def test_a_daemon_loads_without_workers(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert next(iter(rotation_data(num_workers=1).train_dataloader())).step == 0


@needs_fork
def test_workers_end_when_their_loader_is_collected_as_garbage(start_by, monkeypatch):
    """As after an error. The collector closes the queues before torch can say goodbye by them."""
    start_by("fork")
    monkeypatch.setattr("torch.utils.data._utils.MP_STATUS_CHECK_INTERVAL", 0.2)
    others = multiprocessing.active_children()
    cycle = [iter(rotation_data(num_workers=1).train_dataloader())]
    cycle.append(cycle)
    next(cycle[0])
    (worker,) = {*multiprocessing.active_children()} - {*others}
    del cycle
    gc.collect()
    worker.join(10)
    status = worker.exitcode
    worker.kill()
    assert status == 0


@slow
def test_a_program_ends_though_it_still_holds_the_workers():
    program = (
        "from tests.helpers import rotation_data\n"
        "draws = iter(rotation_data(num_workers=1).train_dataloader())\n"
        "[next(draws) for _ in range(3)]\n"
        "import multiprocessing; multiprocessing.get_logger()"  # which reorders the exit hooks
    )
    subprocess.run([sys.executable, "-c", program], env=ENVIRONMENT, check=True, timeout=120)
