"""Creates and locks the folder of a run, on a disk or at a URL."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from hamgan.support.errors import InputError
from hamgan.support.files import is_url, make_folder, store_errors


def new_folder(parent: Path) -> Path:
    """Create the next version_N. That is atomic, so two runs that start together get one each."""
    try:
        with store_errors(parent):
            make_folder(parent)
            taken = [path.name.removeprefix("version_") for path in parent.glob("version_*")]
            number = max((int(each) + 1 for each in taken if each.isdecimal()), default=0)
            while True:
                with suppress(FileExistsError):
                    _create(folder := parent / f"version_{number}")
                    return folder
                number += 1
    except OSError as error:
        raise _unwritable(parent, error) from error


def _create(folder: Any) -> None:
    if is_url(folder):  # a bucket has no folders, but can refuse to create a file twice
        make_folder(folder)
        folder.fs.pipe_file((folder / ".lock").path, b"", mode="create")
    else:
        folder.mkdir()


def lock(folder: Path) -> BaseFileLock:
    """Lock a local folder until the result is released, or the process ends in any way."""
    try:
        make_folder(folder)
        file_lock = FileLock(folder / ".lock")
        file_lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from error
    return file_lock


def read_summary(folder: Path) -> dict[str, Any]:
    """The run's summary.json, or nothing if it has none."""
    with suppress(OSError, ValueError, TypeError), store_errors(folder):
        return dict(json.loads((folder / "summary.json").read_bytes()))
    return {}


def _unwritable(folder: Path, error: OSError) -> InputError:
    fix = "a bucket that exists, and " if is_url(folder) else "a folder "
    return InputError(
        f"Cannot write in {folder}: {error.strerror or error}. Choose {fix}that you can write to."
    )
