import errno
import os
import signal
from pathlib import Path

import lightning as L
import pytest

from hamgan.runs import events
from hamgan.runs.folder import lock
from tests.helpers import assert_equal, last_checkpoint, summary

FIT = "fit --config wgan --trainer.max_steps 30 --checkpoint.every 10"


class Signal(L.Callback):
    """Signals its own process in the middle of step 13."""

    def __init__(self, number: int, rank: int = 0):
        self.number, self.rank = number, rank

    def on_before_optimizer_step(self, trainer, *_):
        if trainer.global_step == 12 and trainer.global_rank == self.rank:
            os.kill(os.getpid(), self.number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_finishes_the_step_and_saves(number, command):
    sender = "--trainer.callbacks+ tests.runs.test_faults.Signal --trainer.callbacks.number"
    command(f"{FIT} {sender} 0")  # signal 0 does nothing
    assert command(f"{FIT} {sender} {int(number)}").code == 128 + number
    whole, broken = "runs/wgan/version_0", "runs/wgan/version_1"
    assert (summary(broken)["status"], summary(broken)["step"]) == ("interrupted", 13)
    assert command(f"fit --ckpt_path {broken}/checkpoints/last.ckpt").code == 0
    assert_equal(last_checkpoint(broken)["state_dict"], last_checkpoint(whole)["state_dict"])


def test_ctrl_c_before_the_first_step(command, monkeypatch):
    monkeypatch.setattr("hamgan.GaussianGAN.adapt", lambda *_: signal.raise_signal(signal.SIGINT))
    assert command(FIT).code == 128 + signal.SIGINT
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_full_disk_leaves_the_previous_checkpoint_whole(command, monkeypatch):
    calls = iter(range(100))

    def fsync(_descriptor):
        if next(calls) >= 3:  # after the config, and the checkpoints of steps 0 and 10
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    result = command(FIT)
    assert result.code == 1
    assert "No space left on device" in result.err
    assert last_checkpoint("runs/wgan/version_0")["global_step"] == 10
    assert os.listdir("runs/wgan/version_0/checkpoints") == ["last.ckpt"]


def test_a_folder_that_cannot_be_written(command):
    Path("runs").touch()
    result = command(FIT)
    assert result.code == 2
    assert "Cannot write in" in result.err


def test_a_run_cannot_be_resumed_twice_at_once(command):
    command(FIT)
    held = lock(Path("runs/wgan/version_0"))
    result = command("fit --ckpt_path runs/wgan/version_0/checkpoints/last.ckpt")
    held.release()
    assert "Another run is writing" in result.err
    assert summary("runs/wgan/version_0")["status"] == "finished"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_the_event_file(command, monkeypatch):
    monkeypatch.setattr(events, "open", lambda _, mode: open("/dev/full", mode), raising=False)  # noqa: SIM115
    result = command(FIT)
    (message,) = result.err.splitlines()
    assert result.code == 1
    assert "No space left on device" in message
