"""Writes generated samples as arrays, a table or a picture."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from hamgan.metrics.pictures import Picture, picture_of
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.files import replacing
from hamgan.support.limits import check_generated
from hamgan.support.spreadsheets import csv_writer, escape_formula

_MOST_IMAGES = 10_000  # in one grid
_SMALL = 10**9  # bytes: below this, a full disk is left to say so itself


class Chunk(NamedTuple):
    """Some samples, as training sees them, and their labels if there are classes."""

    samples: Tensor
    labels: Tensor | None


def _check_file(path: Path, spec: DataSpec, count: int) -> None:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS or path.is_dir():
        folder = ", or a folder with a / at its end" if spec.image else ""
        raise InputError(
            f"Cannot write samples to {path}. Name a {', '.join(_WRITERS)} file{folder}."
        )
    numbers = count * math.prod(spec.shape)
    if suffix != ".png":
        check_room(path, numbers * (4 if suffix == ".csv" else 8))
    elif spec.image and count > _MOST_IMAGES:
        raise InputError(
            f"A grid holds up to {_MOST_IMAGES:,} images. Lower count, or write a .npy file or a "
            "folder."
        )
    else:
        check_generated(numbers, "count")


def check_room(path: Path, size: int) -> None:
    """Samples are streamed, so the disk alone limits their count."""
    path = path.expanduser().absolute()
    free = shutil.disk_usage(next(each for each in (path, *path.parents) if each.exists())).free
    if size > max(free, _SMALL):
        raise InputError(
            f"The samples need {size / 1e9:,.1f} GB or more; the limit is the {free / 1e9:,.1f} GB "
            "that are free there. Lower count."
        )


def write_chunks(path: Path, spec: DataSpec, count: int, chunks: Iterable[Chunk]) -> None:
    """Write the chunks as they come. Only a picture needs them all in memory."""
    _check_file(path.expanduser(), spec, count)
    with replacing(path.expanduser()) as file:
        _WRITERS[path.suffix.lower()](file, spec, count, chunks)


def _array(file: IO[bytes], spec: DataSpec, count: int, chunks: Iterable[Chunk]) -> None:
    _write_npy(file, count, (spec.to_data_units(chunk.samples).numpy() for chunk in chunks))


def _archive(file: IO[bytes], spec: DataSpec, count: int, chunks: Iterable[Chunk]) -> None:
    # A zip file is written one member at a time, so the labels wait in a file of their own.
    with zipfile.ZipFile(file, "w") as archive, tempfile.TemporaryFile() as labels:

        def noting_labels() -> Iterator[Chunk]:
            for chunk in chunks:
                if chunk.labels is not None:
                    labels.write(chunk.labels.long().numpy().tobytes())
                yield chunk

        with archive.open("samples.npy", "w", force_zip64=True) as member:
            _array(member, spec, count, noting_labels())
        if labels.tell():
            labels.seek(0)
            parts, classes = iter(lambda: labels.read(2**16), b""), np.array(spec.classes)
            with archive.open("labels.npy", "w", force_zip64=True) as member:
                _write_npy(member, count, (classes[np.frombuffer(p, np.int64)] for p in parts))


def _write_npy(file: IO[bytes], count: int, parts: Iterable[np.ndarray]) -> None:
    for number, part in enumerate(parts):
        if number == 0:
            header = {"descr": part.dtype.str, "fortran_order": False}
            np.lib.format.write_array_header_1_0(file, header | {"shape": (count, *part.shape[1:])})
        file.write(part.tobytes())


def _table(file: IO[bytes], spec: DataSpec, count: int, chunks: Iterable[Chunk]) -> None:
    header = list(spec.columns) or [f"column_{k + 1}" for k in range(math.prod(spec.shape))]
    if spec.classes:
        name = spec.class_column or "class"
        while name in header:
            name += "_"
        header.append(name)
    classes = [escape_formula(each) for each in spec.classes]
    with csv_writer(file, [*header, *spec.classes]) as writer:
        writer.writerow(map(escape_formula, header))
        for samples, labels in chunks:
            rows = (row.tolist() for row in spec.to_data_units(samples).reshape(len(samples), -1))
            if labels is not None:
                rows = ([*row, classes[k]] for row, k in zip(rows, labels.tolist(), strict=True))
            writer.writerows(rows)


def _picture(file: IO[bytes], spec: DataSpec, count: int, chunks: Iterable[Chunk]) -> None:
    Image.fromarray(picture_of_chunks(spec, chunks)).save(file, "PNG")


def picture_of_chunks(spec: DataSpec, chunks: Iterable[Chunk]) -> Picture:
    parts, labels = zip(*chunks, strict=True)
    samples, columns = torch.cat(parts), None
    classes = 0 if labels[0] is None else len(torch.cat(labels).unique())
    if classes > 1:  # each column has one class
        columns = classes * max(1, round(math.sqrt(len(samples)) / classes))
    return picture_of(spec, samples, columns=columns)


_WRITERS = {".npy": _array, ".npz": _archive, ".csv": _table, ".png": _picture}
