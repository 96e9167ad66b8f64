"""A file of decoded images in the user's cache, which any number of processes fill and read."""

import math
import mmap
import os
import shutil
import weakref
import zlib
from collections.abc import Mapping
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from hamgan.support.errors import InputError

LIMIT_VARIABLE = "HAMGAN_IMAGE_CACHE_GB"
_DEFAULT_GB = 20
_SEAL_BYTES = 5


class CacheFile:
    """A slot for each image: its pixels, then a seal, which is a checksum of them and their file.

    Every read checks the seal. So a changed image, an unfinished write or any damage is only a
    missing image, and no lock is needed.

    Args:
        most_bytes: The size that this file may have.
    """

    def __init__(
        self, path: Path, count: int, shape: tuple[int, ...], dtype: type, most_bytes: int
    ) -> None:
        self.path, self.shape, self.dtype = path, shape, np.dtype(dtype)
        self._pixel_bytes = math.prod(shape) * self.dtype.itemsize
        self._slot_bytes = self._pixel_bytes + _SEAL_BYTES
        self._most_slots = min(count, most_bytes // self._slot_bytes)
        self._opened: tuple[int, FileIO] | None = None
        self._slots: int | None = None  # that may be written

    def read(self, checksums: Mapping[int, int]) -> dict[int, np.ndarray]:
        """Return those of the images that are here, given the checksums of their files."""
        found = {}
        try:
            file = self._file()
            # Mapping it anew sees its present length, and lets go of the pages afterwards.
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                for index, checksum in checksums.items():
                    start = index * self._slot_bytes
                    # Not through the map: touching a hole on a full disk can be a SIGBUS.
                    file.seek(start + self._pixel_bytes)
                    if not any(seal := file.read(_SEAL_BYTES)):
                        continue
                    pixels = mapped[start : start + self._pixel_bytes]
                    if seal == _seal(pixels, checksum) and len(pixels) == self._pixel_bytes:
                        found[index] = np.frombuffer(pixels, self.dtype).reshape(self.shape)
        except (OSError, ValueError):  # There is no file yet, or an empty one.
            pass
        return found

    def write(self, index: int, image: np.ndarray, checksum: int) -> None:
        """Store an image, or raise an OSError that says why not."""
        if self._slots is None:
            self._slots = self._reserve()
        if index >= self._slots:
            raise OSError(
                f"it has room for {self._slots:,} of them, within {LIMIT_VARIABLE} and half of "
                "the disk's free space"
            )
        file, pixels = self._file(), image.tobytes()
        file.seek(index * self._slot_bytes)
        # Not through the map either, where a full disk would be a SIGBUS and no OSError.
        if file.write(pixels + _seal(pixels, checksum)) != self._slot_bytes:
            raise OSError("the disk is full")

    def _reserve(self) -> int:
        """Give the file its length, at the cost of older files, and return its number of slots."""
        folder = self.path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # The images may be private.
        self.path.touch()
        held = getattr(self.path.stat(), "st_blocks", 0) * 512
        # Checkpoints may need the same disk.
        room = (shutil.disk_usage(folder).free + held) // 2
        slots = min(self._most_slots, room // self._slot_bytes)
        self._opened = None  # It may have been opened to be read, and removed since.
        if self.path.stat().st_size < slots * self._slot_bytes:
            self._file().truncate(slots * self._slot_bytes)
        _remove_least_recently_used(folder, keep=self.path)
        return slots

    def _file(self) -> FileIO:
        # Forked workers would share one position in the file.
        if self._opened is None or self._opened[0] != os.getpid():
            is_writable = os.access(self.path, os.W_OK)
            file = FileIO(self.path, "r+" if is_writable else "r")
            weakref.finalize(self, file.close)
            self._opened = os.getpid(), file
            with suppress(OSError):
                os.utime(self.path)  # It is now the most recently used.
        return self._opened[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_opened": None, "_slots": None}


def limit_in_bytes() -> int:
    """Return the most that all cached images together may take."""
    given = os.environ.get(LIMIT_VARIABLE) or _DEFAULT_GB
    with suppress(ValueError, OverflowError):
        if float(given) >= 0:
            return int(float(given) * 1e9)
    raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, 0 or more; got {given!r}.")


def _seal(pixels: bytes, checksum: int) -> bytes:
    """The last byte tells a seal from the zeros of an empty slot."""
    return zlib.crc32(pixels, checksum).to_bytes(4) + b"\x01"


def _remove_least_recently_used(folder: Path, keep: Path) -> None:
    """Bring the folder within its limit. A run that has a removed file open goes on using it."""
    others = []
    for path in set(folder.glob("*.pixels")) - {keep}:
        with suppress(OSError):  # Another run has removed it.
            others.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    room = limit_in_bytes() - keep.stat().st_size
    for _, size, path in sorted(others, reverse=True):
        if (room := room - size) < 0:
            with suppress(OSError):
                path.unlink()
