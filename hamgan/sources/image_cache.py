"""Keeps decoded images, so that each is decoded once: in memory, and in a file for other runs."""

import hashlib
import logging
import math
import random
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch.utils.data import get_worker_info

from hamgan.sources.cache_file import LIMIT_VARIABLE, CacheFile, limit_in_bytes
from hamgan.support.errors import warn
from hamgan.support.files import cache_folder
from hamgan.support.progress import progress_bar

MEMORY_BYTES = 256 * 2**20
_BLOCK = 32  # images that are decoded side by side
_MOST_THREADS = 8  # Each holds a photo at its full size.

log = logging.getLogger(__name__)

#: Like `map`, for a function of an image's index.
Mapper = Callable[[Callable[[int], Any], Iterable[int]], Iterable[Any]]


class ImageFiles(Protocol):
    def __len__(self) -> int: ...

    def checksum(self, index: int) -> int:
        """Return the CRC-32 of an image's file."""

    def decode(self, index: int) -> np.ndarray:
        """Return its pixels, as float32."""


@runtime_checkable
class Preloadable(Protocol):
    """A source that is slow to read for the first time."""

    def __len__(self) -> int: ...

    def preload(self, indices: list[int], mapper: Mapper) -> None:
        """Make these samples quick to take."""


class ImageCache:
    """Decodes an image when it is first needed.

    Args:
        shape: The shape of a decoded image.
        key: All that the pixels depend on, besides the files' contents.
        sides: The number of such caches that a run needs together.
    """

    def __init__(self, count: int, shape: tuple[int, ...], key: bytes, sides: int = 1) -> None:
        name, most_bytes = hashlib.sha256(key).hexdigest()[:32], limit_in_bytes() // sides
        self._folder = cache_folder("images")
        # Only images of more than 8 bits need the second file.
        self._disk = {
            kind: CacheFile(
                self._folder / f"{name}.{kind.__name__}.pixels", count, shape, kind, most_bytes
            )
            for kind in ((np.uint8, np.float32) if most_bytes else ())
        }
        self._checksums = np.full(count, -1)  # of the files, as this run first found them
        self._memory: dict[int, np.ndarray] = {}
        self._memory_left = self._budget = MEMORY_BYTES // sides
        self._fits_in_memory = count * math.prod(shape) <= self._budget
        self._has_warned = False

    def take(self, files: ImageFiles, indices: list[int], mapper: Mapper = map) -> list[np.ndarray]:
        """Return the images' pixels, as uint8 where that loses nothing."""
        found = {index: self._memory[index] for index in indices if index in self._memory}
        if missing := [index for index in dict.fromkeys(indices) if index not in found]:
            found |= self._load(files, missing, mapper)
        return [found[index] for index in indices]

    def _load(self, files: ImageFiles, indices: list[int], mapper: Mapper) -> dict[int, np.ndarray]:
        unseen = [index for index in indices if self._checksums[index] < 0]
        self._checksums[unseen] = list(mapper(files.checksum, unseen))
        wanted = {index: int(self._checksums[index]) for index in indices}
        found: dict[int, np.ndarray] = {}
        for file in self._disk.values():
            if len(found) < len(wanted):
                found |= file.read(wanted)
        not_on_disk = set()
        new = [index for index in indices if index not in found]
        for index, pixels in zip(new, mapper(files.decode, new), strict=True):
            whole = pixels.clip(0, 255).astype(np.uint8, order="C")
            found[index] = whole if np.array_equal(whole, pixels) else pixels.copy()
            # The pixels of a file that has changed meanwhile must not pass for the old file's.
            if files.checksum(index) != wanted[index] or not self._store(index, found[index]):
                not_on_disk.add(index)
        # Workers share the file's pages, where each would have its own copy in memory.
        keeps_all = self._fits_in_memory and get_worker_info() is None
        for index in indices if keeps_all else not_on_disk:
            if found[index].nbytes <= self._memory_left:
                self._memory[index] = found[index]
                self._memory_left -= found[index].nbytes
        return found

    def _store(self, index: int, pixels: np.ndarray) -> bool:
        if not self._disk:
            return False
        try:
            self._disk[pixels.dtype.type].write(index, pixels, int(self._checksums[index]))
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                who = "Later runs" if self._fits_in_memory else "Steps"
                warn(
                    f"Not all decoded images can be cached in {self._folder}: "
                    f"{error.strerror or error}. {who} will decode some again, which is slower. "
                    f"Make room, or set XDG_CACHE_HOME to another folder. {LIMIT_VARIABLE}=0 "
                    "turns this cache off."
                )
            return False
        return True

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker reads the file, and gets no copy of what is in memory."""
        return {**self.__dict__, "_memory": {}, "_memory_left": self._budget}


def preload_all(source: Preloadable, show_progress: bool) -> None:
    """Decode all that is not yet cached, on torch's number of threads."""
    blocks = [range(len(source))[start : start + _BLOCK] for start in range(0, len(source), _BLOCK)]
    # Each process has an order of its own, so those that start together share the work.
    random.Random().shuffle(blocks)
    with (
        warnings.catch_warnings(),  # The threads' own uses of it could leave their filters behind.
        ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_THREADS)) as pool,
        progress_bar(
            total=len(source), desc="Reading images", unit="image", disable=not show_progress
        ) as bar,
    ):
        try:
            for block in blocks:
                source.preload(list(block), pool.map)
                bar.update(len(block))
        except KeyboardInterrupt:
            bar.close()
            log.warning("Interrupted while reading the images, before any step was taken.")
            raise
