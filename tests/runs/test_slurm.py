"""SLURM, played by its environment variables and a `scontrol` that only writes its arguments."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import torch

import hamgan
from tests.helpers import ENVIRONMENT, assert_equal, fit, last_checkpoint, scalars, summary

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="SLURM's signals")

FIT = (
    "fit --config wgan --data.n 200 --method AlternatingGDA --method.lr 0.05 --method.checks off "
    "--trainer.max_steps 10 --trainer.callbacks+ tests.runs.test_slurm.BetweenTurns"
)
FIRST, SECOND = Path("runs/wgan/version_0"), Path("runs/wgan/version_1")


class BetweenTurns(L.Callback):
    """Raises the signal that the environment names, once, after the first turn of step 6."""

    turns = 0

    def on_before_optimizer_step(self, trainer, *_):
        self.turns += trainer.global_step == 5
        if self.turns == 2 and (name := os.environ.pop("TEST_SIGNAL", None)):
            signal.raise_signal(getattr(signal, name))


class StopAtThree(L.Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == 3


@pytest.fixture
def job(command, monkeypatch):
    scontrol = Path("bin/scontrol").absolute()
    scontrol.parent.mkdir()
    scontrol.write_text('#!/bin/sh\necho "$@" >> scontrol.log\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(scontrol.parent))

    def run(words, number, restarts=0, signal="", **more):
        variables = {"NTASKS": 1, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
        variables |= {"JOB_ID": number, "RESTART_COUNT": restarts, "NODELIST": "127.0.0.1"} | more
        with monkeypatch.context() as environment:
            environment.setenv("TEST_SIGNAL", signal)
            for name, value in variables.items():
                environment.setenv(f"SLURM_{name}", str(value))
            return words() if callable(words) else command(words)

    return run


def requeued():
    return Path("scontrol.log").read_text().splitlines() if Path("scontrol.log").exists() else []


@pytest.mark.parametrize(
    ("name", "calls"),
    [("SIGUSR1", ["requeue 7"]), pytest.param("SIGTERM", [], marks=pytest.mark.slow)],
)
def test_the_time_limit_and_a_preemption_finish_the_step_and_go_on(name, calls, job):
    before = signal.getsignal(signal.SIGUSR1), signal.getsignal(signal.SIGTERM)
    assert job(FIT, 7, signal=name).code == 128 + getattr(signal, name)
    assert (requeued(), last_checkpoint(FIRST)["global_step"]) == (calls, 6)
    assert before == (signal.getsignal(signal.SIGUSR1), signal.getsignal(signal.SIGTERM))
    # Another job, with the very same command, and the file that Lightning's own handler leaves.
    shutil.copy(FIRST / "checkpoints/last.ckpt", "runs/hpc_ckpt_1.ckpt")
    assert job(FIT, 8, restarts=1).code == 0
    assert (summary(FIRST)["step"], summary(SECOND)["step"]) == (6, 10)
    assert job(FIT, 7, restarts=1).code == 0
    assert sorted(FIRST.parent.iterdir()) == [FIRST, SECOND]
    assert_equal(last_checkpoint(FIRST)["state_dict"], last_checkpoint(SECOND)["state_dict"])
    broken, whole = (scalars(run, "hamiltonian/value") for run in (FIRST, SECOND))
    assert [
        point for point in broken if point[0] != 6
    ] == whole  # it also measured where it stopped


def test_no_command_loads_another_jobs_hpc_checkpoint(job):
    Path("runs").mkdir()
    Path("runs/hpc_ckpt_1.ckpt").write_text("It would fail to load.")
    assert job("validate --config wgan --data.n 200", 8).code == 0


@pytest.mark.slow
def test_each_command_of_a_job_goes_on_with_its_own_run_and_config(job):
    array = {"ARRAY_JOB_ID": 5, "ARRAY_TASK_ID": 2}
    Path("more.yaml").write_text("seed_everything: true")
    words = f"{FIT} --config more.yaml"
    job(words, 7, **array)
    job(words, 7, signal="SIGUSR1", **array)
    assert requeued() == ["requeue 5_2"]
    finished = last_checkpoint(FIRST)["state_dict"]
    Path("more.yaml").write_text("model: {init_args: {loss: saturating}}")  # for the next job
    assert [job(words, 7, restarts=1, **array).code for _ in range(2)] == [0, 0]
    assert sorted(FIRST.parent.iterdir()) == [FIRST, SECOND]
    assert_equal(last_checkpoint(FIRST)["state_dict"], finished)
    assert summary(SECOND)["step"] == 10
    assert "saturating" not in (SECOND / "config.yaml").read_text()


@pytest.mark.slow
def test_a_run_that_stopped_early_takes_no_more_steps(job):
    words = f"{FIT} --trainer.callbacks+ tests.runs.test_slurm.StopAtThree"
    assert [job(words, 7, restarts).code for restarts in (0, 1)] == [0, 0]
    assert (summary(FIRST)["step"], SECOND.exists()) == (3, False)


@pytest.mark.slow
def test_a_requeue_that_fails_is_said(job):
    Path("bin/scontrol").write_text("#!/bin/sh\necho 'Requeue is disabled' >&2\nexit 1\n")
    with pytest.warns(hamgan.HamganWarning, match="Requeue is disabled"):
        assert "Resume:" in job(FIT, 7, signal="SIGUSR1").out


def test_ones_own_trainer_saves_between_steps_and_tells_of_another_jobs_file(job):
    def train():
        data = hamgan.GaussianDataModule(n=200, batch_size=50, seed=0)
        torch.manual_seed(0)
        method = hamgan.AlternatingGDA(lr=0.05, checks="off")
        fit(game := hamgan.GaussianGAN(), data, method, 10, BetweenTurns())
        return game.state_dict()

    whole = job(train, 7, signal="SIGUSR1")  # it goes on, as nothing ends the job
    assert requeued() == ["requeue 7"]
    assert torch.load("hpc_ckpt_1.ckpt")["global_step"] == 6
    assert_equal(job(train, 7, restarts=1), whole)
    with pytest.warns(hamgan.HamganWarning, match="another SLURM job"):
        job(train, 8)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")
def test_two_tasks_stop_together_and_one_requeues(job):
    words = f"-m hamgan {FIT} --trainer.strategy ddp --trainer.devices 2 --trainer.accelerator cpu"

    def srun():
        with socket.create_server(("127.0.0.1", 0)) as free:
            meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
        shared = ENVIRONMENT | os.environ | meeting | {"PYTHONPATH": ENVIRONMENT["PYTHONPATH"]}
        own = [{"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in "01"]
        own[0]["TEST_SIGNAL"] = ""
        tasks = [subprocess.Popen([sys.executable, *words.split()], env=shared | o) for o in own]
        try:
            return [task.wait(300) for task in tasks]
        finally:
            for task in tasks:
                task.kill()

    two = {"NTASKS": 2, "NTASKS_PER_NODE": 2}
    assert job(srun, 7, signal="SIGUSR1", **two) == [128 + signal.SIGUSR1, 0]
    assert (requeued(), summary(FIRST)["step"]) == (["requeue 7"], 6)
    assert job(srun, 7, restarts=1, **two) == [0, 0]
    assert (summary(FIRST)["step"], SECOND.exists()) == (10, False)
