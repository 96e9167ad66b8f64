"""Reads a stream by position, so that a resumed run goes on from the right sample."""

from itertools import islice

from hamgan.core.draw import Indices
from hamgan.sources import Stream
from hamgan.sources.items import Item, stacked
from hamgan.sources.source import MemorySource
from hamgan.support.randomness import seeded

HEAD = 2048  # samples kept in memory: monitors measure on them, as a stream has no full pass


class StreamReader:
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
