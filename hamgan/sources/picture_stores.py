"""Where picture files are kept: below a folder, or in a zip file."""

import io
import os
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from hamgan.support.errors import InputError, warn

# HEIC needs a Pillow plugin. It is listed so that such photos are reported, not passed over.
SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in ["png", "jpg", "jpeg", "jpe", "jfif", "bmp", "gif", "tif", "tiff", "webp",
                   "avif", "jp2", "tga", "pbm", "pgm", "ppm", "pnm", "heic", "heif"]
)  # fmt: skip
_UNREAD = (".dcm", ".nii", ".nii.gz", ".exr", ".hdr", ".jxl", ".psd", ".svg", ".dng", ".cr2",
           ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2")  # fmt: skip
LARGEST_MEMBER = 2**30  # bytes; a member is unpacked into memory


class Store:
    """The pictures below a folder, by their paths within it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        #: The files that are no pictures, once `names` has looked.
        self.other_files: list[str] = []

    def names(self) -> list[str]:
        """Return the pictures' names, in an order that is the same on every file system."""
        files = sorted(self.find(), key=lambda name: unicodedata.normalize("NFC", name))
        self.other_files = [name for name in files if not is_picture(name)]
        names = [name for name in files if is_picture(name)]
        if unread := [name for name in self.other_files if name.lower().endswith(_UNREAD)]:
            warn(
                f"{len(unread):,} files in {self.path}, such as {unread[0]}, are images of a "
                "format that cannot be read. Convert them to PNG or TIFF.",
                as_error=not names,
            )
        return names

    def open(self, name: str) -> IO[bytes]:
        return (self.path / name).open("rb")

    def size(self, name: str) -> int:
        return (self.path / name).stat().st_size

    def checksum(self, name: str) -> int:
        """Return the CRC-32 of the contents. A file's size and times can stay as it changes."""
        found = 0
        with self.open(name) as file:
            while part := file.read(2**20):
                found = zlib.crc32(part, found)
        return found

    def find(self) -> Iterator[str]:
        """Yield every file that is not hidden, in any order."""
        return _walk(self.path, "", ())


class ZipStore(Store):
    """Reads members in place."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._opened: tuple[int, ZipFile] | None = None
        try:
            stored = self._archive().namelist()
        except (BadZipFile, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{path} is damaged, or no zip file ({error}). Pack it again."
            ) from error
        # Some Windows programs write backslashes.
        paths = {name: name.replace("\\", "/").lstrip("/") for name in stored}
        parts = {
            name: PurePosixPath(path).parts for name, path in paths.items() if path[-1:] != "/"
        }
        self._members = {
            "/".join(each): name for name, each in parts.items() if not any(map(_is_hidden, each))
        }

    def open(self, name: str) -> IO[bytes]:
        if self.size(name) > LARGEST_MEMBER:
            raise OSError("it unpacks to more than 1 GiB")
        if self._archive().getinfo(self._members[name]).flag_bits & 1:
            raise InputError(f"{self.path} needs a password. Unpack it, and give the folder.")
        try:
            return io.BytesIO(self._archive().read(self._members[name]))
        except NotImplementedError as error:
            raise InputError(f"{self.path}: {error}. Unpack it, and give the folder.") from error
        except (BadZipFile, zlib.error) as error:
            raise OSError(error) from error

    def size(self, name: str) -> int:
        return self._archive().getinfo(self._members[name]).file_size

    def checksum(self, name: str) -> int:
        return self._archive().getinfo(self._members[name]).CRC

    def find(self) -> Iterator[str]:
        return iter(self._members)

    def _archive(self) -> ZipFile:
        # Forked workers would share one position in the file.
        if self._opened is None or self._opened[0] != os.getpid():
            self._opened = os.getpid(), ZipFile(self.path)
        return self._opened[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_opened": None}


@dataclass(frozen=True)
class PictureFile:
    store: Store
    name: str

    def open(self) -> IO[bytes]:
        return self.store.open(self.name)

    def __str__(self) -> str:
        return str(self.store.path / self.name)


def is_picture(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def open_store(path: Path) -> Store:
    return ZipStore(path) if is_zip(path) else Store(path)


def _walk(folder: Path, prefix: str, ancestors: tuple[Path, ...]) -> Iterator[str]:
    real = folder.resolve()
    if real in ancestors:  # A link that leads back up.
        return
    for path in folder.iterdir():
        if _is_hidden(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, f"{prefix}{path.name}/", (*ancestors, real))
        else:
            yield prefix + path.name


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
