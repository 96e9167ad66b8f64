"""A DataLoader whose items are the draws of the next steps."""

import ctypes
import itertools
import multiprocessing.util
import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hamgan.core.draw import Draw
from hamgan.support.errors import InputError

if TYPE_CHECKING:
    from hamgan.data.module import GameDataModule

#: A terminal or a scheduler sends these, and SIGTERM, to every process. No system has them all.
_STOP_SIGNALS = "SIGINT", "SIGUSR1", "SIGUSR2", "SIGBREAK"


class DrawLoader(DataLoader[Draw]):
    """One epoch, from the trainer's step on. Without a trainer it starts at 0, and never ends."""

    def __init__(self, data_module: "GameDataModule") -> None:
        # Workers only slow data that is in memory, and logging counts its steps across epochs.
        warnings.filterwarnings("ignore", ".*does not have many workers.*")
        warnings.filterwarnings("ignore", ".*is smaller than the logging interval.*")
        self.data_module = data_module
        workers = data_module.num_workers if _can_have_workers(data_module) else 0
        draws = _Draws(data_module)  # The loader and its iterator both hold it.
        super().__init__(
            draws,
            sampler=_Steps(data_module),
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=workers,
            persistent_workers=workers > 0,
            worker_init_fn=partial(_leave_signals, _dismissal(draws)) if workers else None,
            generator=torch.Generator(),  # or making an iterator would use up the global one
        )

    def __iter__(self) -> Any:
        if not self.num_workers:  # torch's iterator would add nothing, and cost a small game 4%.
            return map(self.data_module.draw, self.sampler)
        try:
            draws = super().__iter__()
        except (pickle.PickleError, AttributeError, TypeError) as error:
            if "pickle" not in str(error).lower():
                raise
            raise InputError(
                f"The data cannot be sent to a DataLoader worker: {error}. Define its classes and "
                "functions at the top level of a module, with no lambda, or set num_workers to 0."
            ) from error
        return map(_draw_or_raise, draws)

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that it resumes in mid-epoch. Its only state is the trainer's step."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """See `state_dict`."""


class Batches:
    """Batches for validation or prediction. Lightning would take a list for several loaders."""

    def __init__(self, make: Callable[[], Iterator[Any]], count: int) -> None:
        self.make, self.count = make, count

    def __iter__(self) -> Iterator[Any]:
        return self.make()

    def __len__(self) -> int:
        return self.count


class _Draws(Dataset[Any]):
    def __init__(self, data_module: "GameDataModule") -> None:
        self.data_module = data_module

    def __getitem__(self, step: int) -> Draw | InputError:
        try:
            return self.data_module.draw(step)
        except InputError as error:  # torch would bury its message in the worker's traceback.
            return error


class _Steps(DistributedSampler[int]):
    """Lightning would re-shard any other kind of sampler."""

    def __init__(self, data_module: "GameDataModule") -> None:
        self.data_module = data_module

    def __iter__(self) -> Iterator[int]:
        if (trainer := self.data_module.trainer) is None:
            return itertools.count()
        return iter(range(trainer.global_step, trainer.global_step + len(self)))

    def __len__(self) -> int:
        if (trainer := self.data_module.trainer) is None:
            raise TypeError("Without a trainer the draws never end.")
        given = trainer.limit_train_batches  # a whole number may also lengthen an epoch
        return given if isinstance(given, int) else self.data_module.epoch_length()


def _unchanged(draw: Any) -> Any:
    return draw


def _draw_or_raise(draw: Draw | InputError) -> Draw:
    if isinstance(draw, InputError):
        raise draw
    return draw


def _can_have_workers(data_module: "GameDataModule") -> bool:
    """A daemon, such as a Dask worker, may start no process. A forked one cannot use a GPU."""
    is_on_cpu = all(tensor.is_cpu for tensor in data_module.tensors or ())
    return is_on_cpu and not multiprocessing.current_process().daemon


def _dismissal(draws: _Draws) -> ctypes.c_bool:
    """Return a flag in shared memory, which is set once `draws` is gone or Python exits."""
    flag = multiprocessing.RawValue(ctypes.c_bool)
    multiprocessing.util.Finalize(draws, setattr, (flag, "value", True), exitpriority=0)
    return flag


def _leave_signals(is_dismissed: ctypes.c_bool, _worker: int) -> None:
    """The trainer needs its workers to finish the step. Later, torch and Python send SIGTERM."""
    for name in _STOP_SIGNALS:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0) if is_dismissed.value else None)
