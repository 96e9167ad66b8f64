"""The data module that every game is trained from."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    TensorDataset,
    default_collate,
    get_worker_info,
)

from hamgan.core.chunking import pass_size
from hamgan.core.draw import Batch, Draw, Indices, Share, columns, map_columns, moved
from hamgan.data.fingerprint import fingerprint
from hamgan.data.importance import DiagonalSampling, GivenSampling
from hamgan.data.loader import Batches, DrawLoader
from hamgan.data.sampling import BLOCK, Block, Floats, Sampling
from hamgan.support import legacy
from hamgan.support.devices import CPU
from hamgan.support.errors import InputError, check_count
from hamgan.support.guarded_loading import GuardedLoading
from hamgan.support.limits import check_generated
from hamgan.support.processes import Processes
from hamgan.support.randomness import derive_seed, seeded


class GameDataModule(GuardedLoading, L.LightningDataModule):
    """Serves a finite sum as one draw for each step, and in chunks for a full pass.

    A subclass sets `tensors`, or overrides `size` and `take`.

    Args:
        batch_size: The number of components in each of the batches i and j, for each process.
        seed: The seed of every draw, and of generated data. By default it is torch's seed.
        pairs: The number τ of pairs of single components in a τ-minibatch.
        diagonal: The probability that j = i, for importance sampling.
        probabilities: Weights for importance sampling, n for components or n × n for pairs, as a
            list or an .npy file. "smoothness" takes them from data that knows its own.
        chunk_size: The number of components in memory at once during a full pass.
        micro_batch_size: Split larger batches into parts of this size, to save memory.
        num_workers: The number of DataLoader workers. They do not change the run.
        steps_per_epoch: The length of an epoch, which does not change the draws. By default it is
            n over the batch size, as for a plain DataLoader, or 100 for a stream.
    """

    #: Where the data is in memory, the tensors whose rows are the components.
    tensors: tuple[Tensor, ...] | None = None
    #: Why this is no finite sum, where it is not one.
    why_no_finite_sum: str | None = None
    not_finite = legacy.alias("why_no_finite_sum")

    def __init__(
        self,
        batch_size: int = 1,
        seed: int | None = None,
        pairs: int = 1,
        chunk_size: int = 10_000,
        micro_batch_size: int | None = None,
        num_workers: int = 0,
        diagonal: float | None = None,
        probabilities: str | list[float] | list[list[float]] | None = None,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__()
        self.seed = torch.initial_seed() if seed is None else seed
        check_count("batch_size", batch_size)
        check_count("seed", self.seed, least=0)
        check_count("pairs", pairs)
        check_generated(2 * BLOCK * batch_size * pairs, "batch_size or pairs")
        check_count("chunk_size", chunk_size)
        check_count("num_workers", num_workers, least=0)
        if micro_batch_size is not None:
            check_count("micro_batch_size", micro_batch_size)
        if steps_per_epoch is not None:
            check_count("steps_per_epoch", steps_per_epoch)
        self.steps_per_epoch = steps_per_epoch
        self.batch_size = batch_size
        if diagonal is not None and probabilities is not None:
            raise InputError("diagonal and probabilities both choose the pairs. Give one.")
        self.pairs = pairs
        self.diagonal = diagonal
        self.probabilities = probabilities
        self.chunk_size = chunk_size
        self.micro_batch_size = micro_batch_size
        self.num_workers = num_workers
        self.processes = Processes()
        self.batches = 2  # in each pair; the method says how many it needs
        self._seed_was_given = seed is not None
        self._fingerprint: str | None = None
        self._sampling: Sampling | None = None
        self._block: tuple[tuple[int, ...], Block] | None = None

    @property
    def size(self) -> int:
        """n, the number of components."""
        if self.tensors is None:
            raise NotImplementedError("Set `tensors`, or override `size` and `take`.")
        return len(self.tensors[0])

    def take(self, indices: Indices, step: int | None = None) -> Any:
        """Collate these components, for that step or (with None) for a full pass."""
        assert self.tensors is not None
        rows = torch.from_numpy(indices)
        return [each.index_select(0, moved(rows, each.device, None)) for each in self.tensors]

    def epoch_length(self, limited: bool = False) -> int:
        """The steps in an epoch. With `limited`, the trainer's limit_train_batches applies."""
        length = self.steps_per_epoch or math.ceil(self.size / (self.total_batch_size * self.pairs))
        limit = self.trainer.limit_train_batches if limited and self.trainer else 1.0
        return max(1, limit if isinstance(limit, int) else int(length * limit))

    @property
    def in_memory(self) -> bool:
        """Whether `take` only indexes tensors, and so runs none of a user's code."""
        return self.tensors is not None

    @property
    def total_batch_size(self) -> int:
        return self.batch_size * self.processes.count

    @property
    def sampling(self) -> Sampling:
        if self._sampling is None:
            sampling = self._new_sampling()
            if (self.pairs > 1 or sampling.weighted) and self.total_batch_size > 1:
                raise InputError(
                    "τ-minibatches and importance sampling draw pairs of single components. "
                    "Use them with batch_size 1, on one process."
                )
            self._sampling = sampling
        return self._sampling

    def pair_smoothness(self) -> Floats:
        """The smoothness constant of each H_ij, or a bound on it."""
        raise InputError(
            f"{type(self).__name__} does not know the smoothness of its pairs. "
            "Give probabilities as numbers, or use diagonal."
        )

    def _new_sampling(self) -> Sampling:
        n, given = self.size, self.probabilities
        if self.diagonal is not None:
            return DiagonalSampling(n, self.pairs, self.diagonal)
        if given is None:
            return Sampling(n, self.pairs)
        if not (isinstance(given, str) and given == "smoothness"):
            return GivenSampling(n, self.pairs, given)
        check_generated(n * n, "n, or use diagonal")
        smoothness = self.pair_smoothness()
        # Half uniform: a pair whose gradient is constant has no curvature, yet must be drawn.
        return GivenSampling(n, self.pairs, smoothness + smoothness.mean())

    def block(self, number: int) -> Block:
        """The draws of `BLOCK` steps, for all processes together."""
        key = (self.seed, number, self.batches, self.total_batch_size)
        if self._block is None or self._block[0] != key:
            self._block = key, self.sampling.block(*key)
        return self._block[1]

    def draw(self, step: int) -> Draw:
        number, k = divmod(step, BLOCK)
        block = self.block(number)
        indices = self.own_part(block.indices[k]).flatten()
        rank, count, shared = self.processes.rank, self.processes.count, int(block.seeds[k])
        share = None if count == 1 else Share(shared, rank, count, self.batch_size)
        with self.loading(seed := (shared + rank) % 2**32):
            joined = Batch(self.take(indices, step), len(indices), seed, share)
        weights = None if block.weights is None else torch.from_numpy(block.weights[k])
        return Draw(joined, self.batch_size, self.pairs, weights, step, block.coins[k].tolist())

    def own_part(self, batches: Indices) -> Indices:
        """This process's share of each batch along the last axis."""
        start = self.processes.rank * self.batch_size
        return batches[..., start : start + self.batch_size]

    def chunks(self, subset: Indices | None = None) -> Iterator[Batch]:
        """This process's share of all components, or of `subset`."""
        share = self.processes.share(self.size if subset is None else len(subset))
        for start in share[:: self.chunk_size]:
            stop = min(start + self.chunk_size, share.stop)
            seed = (self.seed * 1_000_003 + start) % 2**32
            with self.loading(seed):
                data = self.take(np.arange(start, stop) if subset is None else subset[start:stop])
            yield Batch(data, stop - start, seed)

    def trial_batch(self) -> Batch:
        """A batch to try the game on, which uses up no draw."""
        size = pass_size(self)
        with self.loading(0):
            return Batch(self.take(np.arange(size) % self.size), size, 0)

    def loading(self, seed: int) -> AbstractContextManager[None]:
        # A Dataset's random augmentations must not depend on which worker runs them.
        if self.in_memory:
            return nullcontext()
        # A forked worker must not touch the GPU.
        trainer = None if get_worker_info() else self.trainer
        return seeded(seed ^ 0x5BD1E995, trainer.strategy.root_device if trainer else CPU)

    def fingerprint(self) -> str:
        """A hash of the size and of evenly spaced components, to tell this data from other data."""
        count = 64 if self.tensors is None else 1024
        with self.loading(derive_seed(0, "fingerprint")):
            probe = self.take(np.linspace(0, self.size - 1, min(count, self.size), dtype=np.int64))
        return fingerprint(self.size, columns(probe), rounded=True)

    def train_dataloader(self) -> DataLoader[Draw]:
        return DrawLoader(self)

    def val_dataloader(self) -> Any:
        return self._game_or("val_dataloader", lambda: iter([self.trial_batch().data]), 1)

    def test_dataloader(self) -> Any:
        return self._game_or("test_dataloader", lambda: iter([self.trial_batch().data]), 1)

    def predict_dataloader(self) -> Any:
        count = math.ceil(len(self.processes.share(self.size)) / self.chunk_size)
        return self._game_or("predict_dataloader", lambda: (c.data for c in self.chunks()), count)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, Draw):  # at a fraction of the cost of Lightning's search
            return batch.to(device)
        game: Any = self.trainer.lightning_module if self.trainer else super()
        return game.transfer_batch_to_device(batch, device, dataloader_idx)

    def _game_or(self, hook: str, make: Callable[[], Iterator[Any]], count: int) -> Any:
        """The game's own loader if it has one. Monitors make their own passes over the data."""
        game = self.trainer.lightning_module if self.trainer else None
        if game is not None and is_overridden(hook, game):
            return getattr(game, hook)()
        like = next((p for p in game.parameters() if p.is_floating_point()), None) if game else None
        typed = partial(moved, device=CPU, dtype=getattr(like, "dtype", None))
        return Batches(lambda: (map_columns(typed, data) for data in make()), count)

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker gets a copy, which needs no trainer and can draw its blocks again."""
        return vars(self) | {"trainer": None, "_block": None}

    def state_dict(self) -> dict[str, Any]:
        if self._fingerprint is None:
            self._fingerprint = self.fingerprint()
        return {"seed": self.seed, "size": self.size, "fingerprint": self._fingerprint}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        seed = state_dict["seed"]
        if not self._seed_was_given:
            self.seed = seed
        own = self.state_dict()
        for key in ("seed", "size", "fingerprint"):
            if own[key] != state_dict[key]:
                raise InputError(
                    f"The checkpoint was trained on other data: its {key} is {state_dict[key]}, "
                    f"and this data's is {own[key]}. Give the same data with seed {seed}, or "
                    "start a new run from its weights."
                )


class FiniteSumDataModule(GameDataModule):
    """Any map-style Dataset as a finite sum: item k is component k.

    Args:
        dataset: Its items are collated as a DataLoader would, and given to `Game.losses`.
        batch_size: The number of components in each of the batches i and j, for each process.
        seed: The seed of every draw. By default it is torch's seed.
        chunk_size: The number of components in memory at once during a full pass.
    """

    def __init__(
        self,
        dataset: Dataset,
        batch_size: int = 1,
        seed: int | None = None,
        chunk_size: int = 1024,
        **kwargs: Any,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, chunk_size=chunk_size, **kwargs)
        self.dataset: Any = dataset
        indexed = hasattr(dataset, "__getitem__") and not isinstance(dataset, IterableDataset)
        if not (indexed and hasattr(dataset, "__len__")):
            raise InputError(
                f"A finite sum needs a Dataset with __len__ and __getitem__, which "
                f"{type(dataset).__name__} is not. GANDataModule accepts streams."
            )
        if self.size == 0:
            raise InputError("The dataset is empty. A game needs at least one component.")
        if type(dataset) is TensorDataset:
            self.tensors = tuple(tensor.detach() for tensor in dataset.tensors)

    @property
    def size(self) -> int:
        return len(self.dataset)

    def take(self, indices: Indices, step: int | None = None) -> Any:
        if self.tensors is not None:
            return super().take(indices)
        return default_collate([self.dataset[index] for index in indices.tolist()])
