"""Atomic writes, which leave either the old file or the new one whatever happens."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hamgan.support.errors import InputError


class WriteError(OSError):
    """A result could not be stored."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, then rename: a rename is only atomic within one file system."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_error(path: Path, error: OSError) -> WriteError:
    return WriteError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is whole. "
        "Free some space, or choose a folder that you can write to."
    )


def check_is_checkpoint_file(path: str | Path) -> None:
    if not Path(path).is_file():
        raise InputError(
            f"There is no checkpoint file {path}. Give a local path, such as "
            "RUN/checkpoints/last.ckpt."
        )


def cache_folder(name: str) -> Path:
    """Return a folder for files that can be made again. It may not exist yet."""
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "hamgan", name)
