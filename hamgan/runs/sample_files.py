"""Writes generated samples as arrays, a table or a picture."""

import csv
import io
import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from hamgan.data.spec import DataSpec
from hamgan.metrics.pictures import picture_of
from hamgan.support.errors import InputError
from hamgan.support.files import replacing

_MOST_IMAGES = 10_000  # in one grid
_FORMULA = re.compile(r"[\t\r\n]|\s*[=@＝＠＋－]|\s*[-+](?!\d+(\.\d+)?$)")


def check_sample_file(path: Path, spec: DataSpec, count: int) -> None:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS or path.is_dir():
        raise InputError(f"Cannot write samples to {path}. Name a {', '.join(_WRITERS)} file.")
    if suffix == ".png" and spec.image and count > _MOST_IMAGES:
        raise InputError(
            f"A grid holds up to {_MOST_IMAGES:,} images. Lower count, or write a .npy file."
        )


def write_samples(path: Path, spec: DataSpec, samples: Tensor, labels: Tensor | None) -> None:
    """`samples` are as training sees them."""
    with replacing(path.expanduser()) as file:
        _WRITERS[path.suffix.lower()](file, spec, samples, labels)


def _array(file: BinaryIO, spec: DataSpec, samples: Tensor, labels: Tensor | None) -> None:
    np.save(file, spec.to_data_units(samples).numpy())


def _archive(file: BinaryIO, spec: DataSpec, samples: Tensor, labels: Tensor | None) -> None:
    values = spec.to_data_units(samples).numpy()
    if labels is None:
        np.savez(file, samples=values)
    else:
        np.savez(file, samples=values, labels=np.array(spec.classes)[labels.numpy()])


def _table(file: BinaryIO, spec: DataSpec, samples: Tensor, labels: Tensor | None) -> None:
    values = spec.to_data_units(samples).reshape(len(samples), -1)
    header = list(spec.columns) or [f"column_{k + 1}" for k in range(values.shape[1])]
    rows = (row.tolist() for row in values.numpy())
    if labels is not None:
        name = spec.class_column or "class"
        while name in header:
            name += "_"
        header.append(name)
        classes = [_inert(each) for each in spec.classes]
        rows = ([*row, classes[k]] for row, k in zip(rows, labels.tolist(), strict=True))
    # Without a byte-order mark, Excel reads UTF-8 in a Windows code page.
    plain = all(name.isascii() for name in (*header, *spec.classes))
    text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", newline="")
    # A spreadsheet may split at ; or a tab, which would start a new cell inside a bare name.
    split = any(mark in name for name in (*header, *spec.classes) for mark in ";\t")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC if split else csv.QUOTE_MINIMAL)
    writer.writerow(map(_inert, header))
    writer.writerows(rows)
    text.detach()


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{name}" if _FORMULA.match(name) else name


def _picture(file: BinaryIO, spec: DataSpec, samples: Tensor, labels: Tensor | None) -> None:
    from PIL import Image

    columns = None
    if labels is not None and (classes := len(labels.unique())) > 1:  # each column has one class
        columns = classes * max(1, round(math.sqrt(len(samples)) / classes))
    Image.fromarray(picture_of(spec, samples, columns=columns)).save(file, "PNG")


_WRITERS = {".npy": _array, ".npz": _archive, ".csv": _table, ".png": _picture}
