"""Makes Lightning's own requeueing on SLURM safe, for a Trainer that the user has made.

`hamgan fit` does without it: see runs/slurm.py.
"""

import os
import signal
import threading
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment

from hamgan.support import private
from hamgan.support.errors import warn


class DelayedRequeue:
    """Lightning's handler saves at once, even between two turns. This calls it between steps."""

    def __init__(self, number: int, handler: Any) -> None:
        self.number, self.handler, self.is_due = number, handler, False
        signal.signal(number, self._note)  # Lightning restores the earlier one after the fit

    @classmethod
    def if_needed(cls, trainer: L.Trainer) -> "DelayedRequeue | None":
        if (
            not SLURMEnvironment.detect()
            or threading.current_thread() is not threading.main_thread()
        ):
            return None
        number = getattr(private.cluster_environment(trainer), "requeue_signal", None)
        handler = number and signal.getsignal(number)
        is_lightnings = type(handler).__module__.startswith("lightning.")
        return cls(number, handler) if number and is_lightnings else None

    def run_if_due(self, trainer: L.Trainer) -> None:
        is_due = self.is_due
        if trainer.world_size > 1:  # all must save at the same step
            anywhere = torch.tensor(int(is_due), device=trainer.strategy.root_device)
            is_due = bool(trainer.strategy.reduce(anywhere, reduce_op="sum"))
        if is_due:
            self.is_due = False
            self.handler(self.number, None)

    def _note(self, *_: object) -> None:
        self.is_due = True


def note_job(checkpoint: dict[str, Any]) -> None:
    if job := os.environ.get("SLURM_JOB_ID"):
        checkpoint["hamgan"]["slurm_job"] = job


def warn_of_another_job(trainer: L.Trainer, checkpoint: dict[str, Any]) -> None:
    """Under SLURM, Lightning resumes any hpc_ckpt in default_root_dir without being asked."""
    job = os.environ.get("SLURM_JOB_ID")
    if (
        job
        and "hpc_ckpt_" in str(trainer.ckpt_path)
        and checkpoint["hamgan"].get("slurm_job") != job
    ):
        warn(
            f"Lightning is resuming {trainer.ckpt_path}, which another SLURM job left. For a new "
            "run, delete it, or give each job its own default_root_dir."
        )
