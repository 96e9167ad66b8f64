"""Paths, which may be fsspec URLs, and atomic writes, which leave the old file or the new one."""

import errno
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from hamgan.support.errors import InputError

_URL = re.compile(r"\w[\w+.-]+(://|::.*://)")
_DOWNLOADS = 5  # tries, of a file that keeps changing
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


class WriteError(OSError):
    """A result could not be stored."""


def is_url(path: object) -> bool:
    return bool(_URL.match(str(path)))


def as_path(given: str | os.PathLike[str]) -> Path:
    """Return a Path, or for a URL a UPath, which has the same methods. `Path` would spoil a URL."""
    if not is_url(given):
        return Path(given).expanduser()
    from upath import UPath

    scheme = str(given).partition(":")[0]
    try:
        url: Any = UPath(str(given))
        url.fs.invalidate_cache()  # another process may have written since
    except ImportError as error:
        fix = f"Run `pip install {_PACKAGES[scheme]}`." if scheme in _PACKAGES else f"{error}."
        raise InputError(f"{given} needs a package that is not installed. {fix}") from error
    except Exception as error:  # each file system has errors of its own
        raise InputError(f"Cannot open {given}: {error}.") from error
    return Path(url.path) if url.protocol in ("file", "local") else url


@contextmanager
def store_errors(path: Path) -> Iterator[None]:
    """Raise a remote store's errors, such as botocore's, as the OSError that a disk would."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError | InputError) or not is_url(path):
            raise
        raise OSError(f"{type(error).__name__}: {error}") from error


def open_to_read(given: str | os.PathLike[str]) -> BinaryIO:
    """Open a file. One at a URL is downloaded whole, so that all of it is of one version."""
    if not is_url(path := as_path(given)):
        return path.open("rb")
    with store_errors(path):
        for _ in range(_DOWNLOADS - 1):
            try:
                return io.BytesIO(as_path(given).read_bytes())
            except OSError as error:
                if error.errno != errno.EBUSY:  # how s3fs says that a run has replaced the file
                    raise
        return io.BytesIO(as_path(given).read_bytes())


@contextmanager
def local_copy(folder: Path, pattern: str) -> Iterator[Path]:
    """The folder itself, or for a URL a temporary one with those of its files that match."""
    if not is_url(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as copy:
        with store_errors(folder):
            for file in folder.glob(pattern):
                Path(copy, Path(file.name).name).write_bytes(open_to_read(file).read())
        yield Path(copy)


@contextmanager
def replacing(path: Path, partial_name: str = "") -> Iterator[BinaryIO]:
    """Write beside `path`, then rename: a rename is only atomic within one file system."""
    partial = path.with_name(partial_name or f".{path.name}.partial")
    try:
        if is_url(path):
            yield (content := io.BytesIO())
            _upload(content.getvalue(), partial, path)
            return
        make_folder(path.parent)
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        if not is_url(path):
            with suppress(OSError):
                partial.unlink()


def _rename(partial: Path, path: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for seconds in (0.1, 0.2, 0.5, 1, 2, 4) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(seconds)
    os.replace(partial, path)


def _upload(content: bytes, partial: Any, path: Any) -> None:
    with store_errors(path):
        make_folder(path.parent)
        path.fs.pipe_file(partial.path, content)
        path.fs.mv(partial.path, path.path)


def make_folder(folder: Path) -> None:
    if not is_url(folder) and _URL.match(f"{''.join(folder.parts[:1])}//"):  # as Path leaves a URL
        raise InputError(
            f"Only a run's folder may be a URL. Give a local path in place of {folder.parts[0]}//…"
        )
    is_in_bucket = is_url(folder) and folder.drive  # it has no folders; mkdir would make a bucket
    if not is_in_bucket:
        folder.mkdir(parents=True, exist_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_error(path: Path, error: OSError) -> WriteError:
    fix = "Check the connection and your credentials" if is_url(path) else "Free some space"
    return WriteError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is whole. "
        f"{fix}, or choose a folder that you can write to."
    )


def check_is_checkpoint_file(path: str | os.PathLike[str]) -> None:
    try:
        with store_errors(found := as_path(path)):
            # Not is_file(), to which a store that cannot be reached has no files.
            found.stat()
            is_file = found.is_file()
    except (FileNotFoundError, NotADirectoryError):
        is_file = False
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    if not is_file:
        raise InputError(
            f"There is no checkpoint file {path}. Give one such as RUN/checkpoints/last.ckpt."
        )


def cache_folder(name: str) -> Path:
    """Return a folder for files that can be made again. It may not exist yet."""
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "hamgan", name)
