"""Stops a run at the end of a step when it is sent SIGTERM, Ctrl-C or SLURM's signal."""

import signal
import threading
from typing import Any

import lightning as L
import torch
import torch.distributed as dist


class StopOnSignal(L.Callback):
    """Left to Lightning, SIGTERM saves nothing and exits with 0, and the others land mid-step.

    Attributes:
        received: The signal that stopped the run, or 0. All processes agree on it.
    """

    def __init__(self) -> None:
        self.received = 0
        self._pending = 0
        self._earlier: dict[int, Any] = {}

    def listen(self, *early: int) -> None:
        """Call it before `fit`. The signals given count from now on, so Lightning leaves them."""
        if threading.current_thread() is threading.main_thread():
            numbers = signal.SIGINT, signal.SIGTERM, *early
            self._earlier = {number: signal.getsignal(number) for number in numbers}
            for number in early:
                signal.signal(number, self._handle)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        for number in self._earlier:
            signal.signal(number, self._handle)

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: L.LightningModule, *_: Any) -> None:
        pending = self._pending
        if trainer.world_size > 1:
            anywhere = torch.tensor(pending, device=pl_module.device)
            dist.all_reduce(anywhere, dist.ReduceOp.MAX)
            pending = int(anywhere)
        if pending:
            self.received = pending
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = 0

    def restore(self) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _frame: object) -> None:
        self._pending = self._pending or int(number)
