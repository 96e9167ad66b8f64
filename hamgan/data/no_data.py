"""What a game that has no data is trained from."""

from collections.abc import Iterator

from hamgan.core.draw import Batch, Indices
from hamgan.data.module import GameDataModule


class NoData(GameDataModule):
    """One component with no columns, so that `losses` is given None.

    `trainer.fit(game)` uses it, and so does a config without `data`.

    Args:
        seed: Fixes any noise in the losses. By default, the seed that torch was given.
        steps_per_epoch: The steps between two calls of Lightning's hooks for an epoch.
    """

    tensors = ()

    def __init__(self, seed: int | None = None, steps_per_epoch: int = 100) -> None:
        super().__init__(seed=seed, steps_per_epoch=steps_per_epoch)

    @property
    def size(self) -> int:
        return 1

    def chunks(self, subset: Indices | None = None) -> Iterator[Batch]:
        """Every process takes an equal part in a full pass, so that none is left without one."""
        yield Batch([], 1, self.seed % 2**32, counts_for=1 / self.processes.count)
