"""Reads a user's IterableDataset, which gives its samples only in order."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from torch.utils.data import IterableDataset

from hamgan.core.draw import Indices
from hamgan.sources.items import Item, ItemReader, declared_classes, stacked
from hamgan.sources.source import MemorySource
from hamgan.support.errors import InputError
from hamgan.support.randomness import seeded

HEAD = 2048  # samples kept in memory: monitors measure on them, as a stream has no full pass


class Stream:
    def __init__(
        self, dataset: IterableDataset, labelled: bool = False, paired: bool = False
    ) -> None:
        self._dataset = dataset
        self._origin = type(dataset).__name__
        classes = declared_classes(dataset) if labelled else ()
        if labelled and not classes:
            raise InputError(
                f"The classes of the stream {self._origin} cannot be counted in advance. "
                "Give it a `classes` attribute that lists their names."
            )
        with seeded(1):  # a random stream must start alike, or a resumed run sees other data
            items = iter(dataset)
            first = list(islice(items, 1))
        if not first:
            raise InputError(f"The stream {self._origin} is empty. Its __iter__ must yield items.")
        self._reader = ItemReader(first[0], self._origin, classes, paired)
        self.spec = self._reader.spec
        # Kept for the first pass, because a stream may be unable to give its first item twice.
        self._begun: Iterator[Any] | None = chain(first, items)

    def samples(self) -> Iterator[Item]:
        """Yield samples and their labels or conditions without end: the stream starts again."""
        while True:
            items, self._begun = self._begun or iter(self._dataset), None
            index = None
            for index, item in enumerate(items):
                yield self._reader.read(item, index)
            if index is None:
                raise InputError(
                    f"The stream {self._origin} has ended and cannot start again. "
                    "Make its __iter__ begin anew on each call, or train for fewer steps."
                )

    def __getstate__(self) -> dict[str, Any]:
        # A running generator cannot be pickled, so a copy starts the stream itself.
        return {**self.__dict__, "_begun": None}


class StreamReader:
    """Reads a stream by position, so that a resumed run goes on from the right sample."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._items = stream.samples()
        with seeded(0):
            self._head = list(islice(self._items, HEAD))
        self._position = HEAD
        self.head = MemorySource(stream.spec, *stacked(self._head))

    def take(self, positions: Indices) -> Item:
        return stacked([self._item(position) for position in positions.tolist()])

    def _item(self, position: int) -> Item:
        if position < HEAD:
            return self._head[position]
        if position < self._position:
            self._items, self._position = self.stream.samples(), 0
        if position > self._position:
            with seeded(0):  # skipped items must not use up this step's random numbers
                next(islice(self._items, position - self._position - 1, None))
        self._position = position + 1
        return next(self._items)
