"""Lets a SLURM job go on with its own run once it is requeued, and never with another job's."""

import hashlib
import json
import logging
import os
import signal
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import lightning as L
from lightning.pytorch.plugins.environments import SLURMEnvironment

from hamgan.support import private
from hamgan.support.errors import warn
from hamgan.support.files import store_errors, write_text

log = logging.getLogger("hamgan")

_FILE, _FORMAT = "slurm.json", 1


@dataclass(frozen=True)
class Job:
    """One command of one SLURM job.

    Attributes:
        id: The job as `scontrol` names it.
        command: A hash of the cluster, the working folder and the options. A job may have many.
        restarts: How often SLURM has started the job again.
    """

    id: str
    command: str
    restarts: int

    @classmethod
    def current(cls, words: list[str]) -> "Job | None":
        if (job_id := os.environ.get("SLURM_JOB_ID")) is None:
            return None
        if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
            job_id = f"{array}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
        command = json.dumps([os.environ.get("SLURM_CLUSTER_NAME"), os.getcwd(), words])
        restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
        return cls(job_id, hashlib.sha256(command.encode()).hexdigest()[:16], restarts)

    def claim(self, folder: Path, stopped: bool = False) -> None:
        """Note that the run is this job's, and whether SLURM's signal has stopped it."""
        note = {"format": _FORMAT, "job": self.id, "command": self.command}
        note |= {"restarts": self.restarts, "stopped": stopped}
        write_text(folder / _FILE, json.dumps(note) + "\n")

    def earlier_checkpoint(self, parent: Path) -> Path | None:
        """The last checkpoint of the run that this command began before the job was requeued."""
        with store_errors(parent):
            files = list(parent.glob(f"version_*/{_FILE}"))
            for file in sorted(files, key=lambda each: (len(str(each)), str(each))):
                last = file.parent / "checkpoints" / "last.ckpt"
                if self._goes_on_with(file.read_bytes()) and last.exists():
                    return last
        return None

    def _goes_on_with(self, text: bytes) -> bool:
        with suppress(ValueError, KeyError, TypeError):
            note = json.loads(text)
            is_own = (note["job"], note["command"]) == (self.id, self.command)
            return is_own and (note["stopped"] or note["restarts"] < self.restarts)
        return False

    def requeue(self) -> None:
        try:
            command = ["scontrol", "requeue", self.id]
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = str(getattr(error, "stderr", None) or error).strip()
            warn(
                f"`scontrol requeue {self.id}` failed: {cause}. The run is saved. Submit a job "
                "that resumes it, and give that `#SBATCH --requeue`."
            )
        else:
            log.info(f"Requeued SLURM job {self.id}.")


def requeue_settings(trainer: L.Trainer) -> tuple[int, bool]:
    """The signal that comes before the time limit, and whether to answer it with a requeue."""
    environment = private.cluster_environment(trainer)
    if isinstance(environment, SLURMEnvironment):
        return int(environment.requeue_signal or signal.SIGUSR1), environment.auto_requeue
    return signal.SIGUSR1, True


class _OnlyTheGivenCheckpoint(private.checkpoint_connector_class(L)):  # type: ignore[misc]
    _hpc_resume_path = None


def ignore_hpc_checkpoints(trainer: L.Trainer) -> None:
    """Under SLURM, Lightning loads any hpc_ckpt_N.ckpt in default_root_dir, whoever left it."""
    private.set_checkpoint_connector(trainer, _OnlyTheGivenCheckpoint(trainer))
