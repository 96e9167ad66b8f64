"""A DataLoader whose item k is the draw of step k."""

import itertools
import signal
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hamgan.core.draw import Draw


def draw_loader(
    draw: Callable[[int], Draw], first_step: Callable[[], int], num_workers: int
) -> DataLoader[Draw]:
    # Lightning advises workers for every loader, but they only slow data that is in memory.
    warnings.filterwarnings("ignore", ".*does not have many workers.*")
    warnings.filterwarnings("ignore", ".*Consider setting `persistent_workers=True`.*")
    return DataLoader(
        _Draws(draw),
        sampler=_Steps(first_step),
        batch_size=None,
        collate_fn=_unchanged,
        num_workers=num_workers,
        worker_init_fn=_leave_signals_to_the_trainer,
        generator=torch.Generator(),  # or making an iterator would use up the global one
    )


class _Draws(Dataset[Draw]):
    def __init__(self, draw: Callable[[int], Draw]) -> None:
        self.draw = draw

    def __getitem__(self, step: int) -> Draw:
        return self.draw(step)


class _Steps(DistributedSampler[int]):
    """Counts from the trainer's step. Lightning would re-shard any other kind of sampler."""

    def __init__(self, first_step: Callable[[], int]) -> None:
        self.first_step = first_step

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self.first_step())

    def __len__(self) -> int:
        raise TypeError("The draws never end.")


def _unchanged(draw: Any) -> Any:
    return draw


def _leave_signals_to_the_trainer(_worker: int) -> None:
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
