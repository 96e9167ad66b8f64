"""Reads .npy and .npz files. Never unpickles, and leaves a large array on disk."""

import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Literal
from zipfile import ZIP_STORED, BadZipFile, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from hamgan.support.errors import InputError

MAP_ABOVE_BYTES = 64 * 2**20
_DAMAGE = (ValueError, EOFError, BadZipFile, zlib.error, TokenError, RuntimeError)


@dataclass(frozen=True)
class MappedArray:
    """An array in a file. It is mapped anew for each read, so no pages pile up in memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"]

    def __getitem__(self, rows: list[int] | slice) -> np.ndarray:
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[rows])


def read_numpy_file(
    path: Path, array: str | None = None, label_array: str | None = None, labelled: bool = False
) -> tuple[np.ndarray | MappedArray, np.ndarray | None]:
    """Return the samples, and the labels if they are wanted and the file has any."""
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".npy":
                return _read_array(file, path.stat().st_size, path, start=0), None
            return _read_archive(ZipFile(file), path, array, label_array, labelled)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a {path.suffix} file ({error}). "
            "Write it again with numpy.save (.npy) or numpy.savez (.npz)."
        ) from error


def _read_archive(
    archive: ZipFile, path: Path, array: str | None, label_array: str | None, labelled: bool
) -> tuple[np.ndarray | MappedArray, np.ndarray | None]:
    members = {
        member.filename.removesuffix(".npy"): member
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }
    if not members:
        raise ValueError("it holds no arrays")
    shapes = {name: _read_header(archive.open(member))[0] for name, member in members.items()}

    def read(name: str | None, likely: list[str], option: str) -> np.ndarray | MappedArray:
        if name is None and len(likely) == 1:
            name = likely[0]
        if name not in members:
            held = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise InputError(f"{path} holds the arrays {held}. Name one of them with {option}.")
        member = members[name]
        return _read_array(archive.open(member), member.file_size, path, _start(member, path))

    others = [name for name in members if name != label_array]
    likely = [name for name in others if len(shapes[name]) > 1] or others
    samples = read(array, likely, "--data.array for the samples")
    likely = [name for name in members if shapes[name] == samples.shape[:1] != samples.shape]
    if label_array is None and not (labelled and likely):
        return samples, None
    labels = read(label_array, likely, "--data.label_column for the labels")
    return samples, labels[:] if labelled and labels.shape else None


def _read_array(
    file: IO[bytes], size: int, path: Path, start: int | None
) -> np.ndarray | MappedArray:
    """`start` is where `file` begins within `path`, or None if it is compressed."""
    shape, fortran_order, dtype = _read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded because they can run "
            "code. Save one array of numbers, such as numpy.stack(samples).astype('float32')."
        )
    needed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed != present:
        raise ValueError(f"shape {shape} needs {needed} bytes, and it has {present}")
    if start is not None and needed > MAP_ABOVE_BYTES:
        order: Literal["C", "F"] = "F" if fortran_order else "C"
        return MappedArray(path.resolve(), start + file.tell(), shape, dtype, order)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _start(member: ZipInfo, path: Path) -> int | None:
    if member.compress_type != ZIP_STORED:
        return None
    # A member's bytes follow a header that ends with the lengths of two more fields.
    header = struct.Struct("<26xHH")
    with path.open("rb") as file:
        file.seek(member.header_offset)
        return member.header_offset + header.size + sum(header.unpack(file.read(header.size)))
