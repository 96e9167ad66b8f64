"""A folder that one run has to itself."""

import itertools
from pathlib import Path

from filelock import FileLock, Timeout

from hamgan.support.errors import InputError


def new_folder(parent: Path) -> Path:
    """The next version_N. mkdir is atomic, so two runs that start together get one each."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [path.name.removeprefix("version_") for path in parent.glob("version_*")]
        first = max((int(number) + 1 for number in taken if number.isdecimal()), default=0)
        for number in itertools.count(first):
            try:
                (folder := parent / f"version_{number}").mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise _unwritable(parent, error) from error
    return folder


def lock(folder: Path) -> FileLock:
    """Hold the result while writing. The system frees it however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder / ".lock")
        held.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from error
    return held


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write in {folder}: {error.strerror}. Choose a folder that you can write to."
    )
