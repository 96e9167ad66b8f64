"""Creates and locks the folder of a run."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from hamgan.support.errors import InputError


def new_folder(parent: Path) -> Path:
    """Create the next version_N. mkdir is atomic, so two runs that start together get one each."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [path.name.removeprefix("version_") for path in parent.glob("version_*")]
        number = max((int(each) + 1 for each in taken if each.isdecimal()), default=0)
        while True:
            with suppress(FileExistsError):
                (folder := parent / f"version_{number}").mkdir()
                return folder
            number += 1
    except OSError as error:
        raise _unwritable(parent, error) from error


def lock(folder: Path) -> FileLock:
    """Lock a folder until the result is released, or the process ends in any way."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file_lock = FileLock(folder / ".lock")
        file_lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from error
    return file_lock


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write in {folder}: {error.strerror}. Choose a folder that you can write to."
    )
