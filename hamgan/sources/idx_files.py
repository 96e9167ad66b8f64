"""Reads a folder of IDX files, the format that MNIST and Fashion-MNIST come in."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np

from hamgan.support.errors import InputError

_PICTURES = re.compile(r"[^.].*images[-.]idx3-ubyte(\.gz)?", re.IGNORECASE)
_UNSIGNED_BYTE = 8


def is_idx_pictures(path: Path) -> bool:
    return _PICTURES.fullmatch(path.name) is not None and path.is_file()


def find_idx_pictures(folder: Path) -> Path | None:
    """Return the folder's training pictures, or its only ones."""
    found = sorted(filter(is_idx_pictures, folder.iterdir()))
    found = [path for path in found if "train" in path.name.lower()] or found
    if len({_plain_name(path) for path in found}) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder} holds several sets ({names}). Give one file as the source.")
    return found[0] if found else None


def find_idx_labels(pictures: Path) -> Path | None:
    wanted = _plain_name(pictures).replace("images-idx3", "labels-idx1")
    beside = sorted(pictures.parent.iterdir())
    return next((path for path in beside if _plain_name(path) == wanted and path.is_file()), None)


def read_idx(path: Path, axes: int) -> np.ndarray:
    content = path.read_bytes()
    header = struct.Struct(f">I{axes}I")
    try:
        # Browsers unpack a download and keep its name, so the name says nothing.
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        kind, *shape = header.unpack_from(content)
        if kind != _UNSIGNED_BYTE << 8 | axes:
            raise ValueError(f"it is not an IDX file of bytes with {axes} axes")
        needed, present = math.prod(shape), len(content) - header.size
        if needed != present or not needed:
            raise ValueError(f"its shape is {tuple(shape)}, and it has {present} values")
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error, struct.error) as error:
        raise InputError(f"{path} cannot be read: {error}. Replace it with a good copy.") from error
    return np.frombuffer(content, np.uint8, offset=header.size).reshape(shape)


def _plain_name(path: Path) -> str:
    return path.name.lower().removesuffix(".gz").replace(".idx", "-idx")
