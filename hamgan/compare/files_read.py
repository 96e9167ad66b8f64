"""Notes the files that a run reads, so that its result is not kept once one of them changes."""

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import hamgan
from hamgan.compare.engine.python_state import is_installed
from hamgan.support.files import cache_folder

#: For each file, its size and the time of its last change.
Stamps = dict[str, list[int]]

_OPENED: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)
_SYSTEM = "/proc", "/sys", "/dev"


@contextmanager
def noting_reads(known: list[Path]) -> Iterator[Stamps]:
    """The result is filled at the end. It leaves out libraries, and what lies in `known`."""
    _listen()
    stamps: Stamps = {}
    opened: dict[str, bool] = {}
    token = _OPENED.set(opened)
    try:
        yield stamps
    finally:
        _OPENED.reset(token)
    folders = [*known, Path(hamgan.__file__).parent, cache_folder(""), *map(Path, _SYSTEM)]
    skipped = tuple(os.path.join(os.path.abspath(each), "") for each in folders)
    for path, was_only_read in opened.items():
        is_code = path.endswith((".py", ".pyc")) or is_installed(Path(path))
        if was_only_read and not is_code and not f"{path}{os.sep}".startswith(skipped):
            stamps[path] = stamp(path)


def stamp(path: str | Path) -> list[int]:
    """It is empty for a file that is not there, as a game may look for one that is optional."""
    if not os.path.isfile(path):
        return []
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns]


def are_unchanged(stamps: Stamps) -> bool:
    return all(stamp(path) == was for path, was in stamps.items())


@functools.cache  # A hook cannot be removed, so there is only ever one.
def _listen() -> None:
    def hook(event: str, arguments: Any) -> None:
        if event == "open" and (opened := _OPENED.get()) is not None:
            path, _, flags = arguments
            if isinstance(path, str | bytes | os.PathLike):
                path = os.path.abspath(os.fsdecode(path))
                opened[path] = opened.get(path, True) and not flags & (os.O_WRONLY | os.O_RDWR)

    sys.addaudithook(hook)
