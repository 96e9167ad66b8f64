"""Measures the time and the memory of a step."""

import statistics
import time
import weakref
from contextlib import ExitStack
from typing import Any

import lightning as L
import torch

from hamgan.support.private import TorchDispatchMode, tree_leaves

_MOST_STEPS = 30
_ENOUGH_SECONDS = 2.0


class TensorMemory(TorchDispatchMode):
    """Tracks the peak memory, in bytes, of the tensors created inside it, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._allocated = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        given = _storages((args, kwargs))
        for key, storage in _storages(result).items():
            if key not in given:  # or it is a view, or changed in place
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._allocated += size
        self.peak = max(self.peak, self._allocated)


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    tensors = [v for v in tree_leaves(values) if torch.is_tensor(v) and v.layout == torch.strided]
    # The key is id(), as the zeros that autograd makes for abs() have a storage, but no address.
    return {id(storage := t.untyped_storage()): storage for t in tensors}


class StepCost(L.Callback):
    """Measures the memory of the first two steps, times a few more, and stops the run.

    The first step makes the optimiser's state and any snapshot, and the second works beside them.
    """

    def __init__(self) -> None:
        self.memory = TensorMemory()
        self._tracking = ExitStack()
        self._times: list[float] = []

    @property
    def seconds(self) -> float:
        return statistics.median(self._times[2:] or self._times)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._began = time.perf_counter()

    def on_train_batch_start(self, trainer: L.Trainer, *_: Any) -> None:
        if trainer.global_step == 0:
            self._tracking.enter_context(self.memory)

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        now = time.perf_counter()
        self._times.append(now - self._began)
        self._began = now
        if trainer.global_step in (2, trainer.max_steps):
            self._tracking.close()
        if len(self._times) >= _MOST_STEPS or sum(self._times[2:]) > _ENOUGH_SECONDS:
            trainer.should_stop = True

    def on_exception(self, *_: Any) -> None:
        self._tracking.close()

    def on_train_end(self, *_: Any) -> None:
        self._tracking.close()  # A method may end the run at its first step.
