"""A DataLoader whose items are the draws of the next steps."""

import itertools
import signal
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hamgan.core.draw import Draw

if TYPE_CHECKING:
    from hamgan.data.module import GameDataModule


class DrawLoader(DataLoader[Draw]):
    """One epoch, from the trainer's step on. Without a trainer it starts at 0, and never ends."""

    def __init__(self, data_module: "GameDataModule") -> None:
        # Workers only slow data that is in memory, and logging counts its steps across epochs.
        warnings.filterwarnings("ignore", ".*does not have many workers.*")
        warnings.filterwarnings("ignore", ".*is smaller than the logging interval.*")
        self.data_module = data_module
        super().__init__(
            _Draws(data_module),
            sampler=_Steps(data_module),
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=data_module.num_workers,
            persistent_workers=data_module.num_workers > 0,
            worker_init_fn=_leave_signals_to_the_trainer,
            generator=torch.Generator(),  # or making an iterator would use up the global one
        )

    def __iter__(self) -> Any:
        """Without workers there is nothing to add, and torch's iterator costs a small game 4%."""
        return super().__iter__() if self.num_workers else map(self.data_module.draw, self.sampler)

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


class _Draws(Dataset[Draw]):
    def __init__(self, data_module: "GameDataModule") -> None:
        self.data_module = data_module

    def __getitem__(self, step: int) -> Draw:
        return self.data_module.draw(step)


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


def _leave_signals_to_the_trainer(_worker: int) -> None:
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
