"""Decides which reader a source needs, and which options that reader takes."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from hamgan.sources import mixtures, packaged
from hamgan.sources.arrays import array_source, grey_picture_source
from hamgan.sources.checked import CheckedSource
from hamgan.sources.dataset import DatasetSource
from hamgan.sources.idx_files import find_idx_labels, find_idx_pictures, is_idx_pictures, read_idx
from hamgan.sources.labels import no_labels
from hamgan.sources.numpy_files import read_numpy_file
from hamgan.sources.parquet_images import ParquetStore, parquet_of_images
from hamgan.sources.picture_stores import is_zip, open_store
from hamgan.sources.sheets.reading import check_options, is_table
from hamgan.sources.source import READER_VERSION, Source
from hamgan.sources.stream_reader import Stream
from hamgan.sources.tables import TABLE_OPTIONS, open_table
from hamgan.support.errors import InputError

# What opens a source, given `labelled` and options, and the names of the options that it takes.
Reader = tuple[Callable[..., Source | Stream], tuple[str, ...]]

_IMAGE_OPTIONS = ("image_size", "channels", "resample", "split", "reader_version")

NAMED: dict[str, Reader] = {
    "ring": (mixtures.ring, ()),
    "grid": (mixtures.grid, ()),
    "digits": (packaged.digits, ()),
    "mnist": (packaged.mnist, ()),
    **{name: (partial(packaged.packaged_table, name), ("columns",)) for name in packaged.TABLES},
}


def open_source(
    source: object,
    *,
    labelled: bool = False,
    paired: bool = False,
    reader_version: int = READER_VERSION,
    **options: Any,
) -> Source | Stream:
    """Open a GAN's data. An IterableDataset gives a Stream, and anything else a Source.

    Args:
        source: A built-in name, a file or folder, a tensor, an array, a Dataset or a Source.
        labelled: Whether to give each sample's class.
        paired: Whether to give each sample's condition, in place of a class.
        reader_version: 1 reads image files as the first releases did.
        options: The readers' options that `GANDataModule` lists. None stands for the default.
    """
    given = {name: value for name, value in options.items() if value is not None}
    try:
        read, accepted = _reader_for(source, paired, given.get("columns"))
        check_options(given, accepted, _origin(source))
        if "reader_version" in accepted:
            given["reader_version"] = reader_version
        return read(labelled, **given)
    except OSError as error:
        if not isinstance(source, str | PathLike):
            raise
        raise InputError(f"{source} cannot be read ({error}). Check its permissions.") from error


def _origin(source: object) -> str:
    return str(source) if isinstance(source, str | PathLike) else f"a {type(source).__name__}"


def _reader_for(source: object, paired: bool, columns: list[str] | None) -> Reader:
    if isinstance(source, Source):
        return partial(CheckedSource, source, paired=paired), ()
    if isinstance(source, IterableDataset):
        return partial(Stream, source, paired=paired), ()
    if isinstance(source, Dataset):
        return partial(DatasetSource, source, paired=paired), ()
    if paired:
        return _reader_for_pairs(source)
    if isinstance(source, str) and source in NAMED:
        return NAMED[source]
    if isinstance(source, str | PathLike) and source != "":
        return _reader_for_path(Path(source).expanduser(), columns)
    if is_table(source):
        return partial(open_table, source), TABLE_OPTIONS
    if isinstance(source, Tensor | np.ndarray):
        return partial(_open_array, source), ()
    raise InputError(
        f"--data.source must be a name ({', '.join(NAMED)}), a path, a tensor, an array, a "
        f"Dataset or a hamgan.Source; got {source!r:.60}."
    )


def _reader_for_pairs(source: object) -> Reader:
    if isinstance(source, str | PathLike) and source != "" and source not in NAMED:
        if not (path := Path(source).expanduser()).exists():
            raise InputError(f"There is no folder {path.absolute()}. Give a path that exists.")
        if path.is_dir() or is_zip(path):
            from hamgan.sources.pairs import PairedFolder  # Imports Pillow.

            return lambda _, **options: PairedFolder(path, **options), _IMAGE_OPTIONS
    raise InputError(
        f"There are no pairs in {_origin(source)}. Give a folder or a zip file with input/ and "
        "target/, or a Dataset of (sample, condition), such as TensorDataset(samples, conditions)."
    )


def _reader_for_path(path: Path, columns: list[str] | None) -> Reader:
    if not path.exists():
        raise InputError(
            f"There is no file or folder {path.absolute()}. "
            f"Give a path that exists, or one of {', '.join(NAMED)}."
        )
    if path.is_dir() and (pictures := find_idx_pictures(path)):
        return partial(_open_idx, pictures), ()
    if files := parquet_of_images(path, columns):
        return partial(_open_images, path, files), (*_IMAGE_OPTIONS, "columns", "label_column")
    if path.is_dir() or is_zip(path):
        accepted = *_IMAGE_OPTIONS, "labels", "label_column", "encoding"
        return partial(_open_images, path, []), accepted
    if is_idx_pictures(path):
        return partial(_open_idx, path), ()
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        return partial(_open_numpy, path), ("array", "label_column") if suffix == ".npz" else ()
    if is_table(path):
        return partial(open_table, path), TABLE_OPTIONS
    raise InputError(
        f"{path} is not a kind of file that can be read. Save a table as .csv, .tsv or .txt, and "
        "an array as .npy or .npz. For images, give their folder, a .zip file or Parquet files."
    )


def _open_images(
    path: Path,
    parquet: list[Path],
    labelled: bool,
    columns: list[str] | None = None,
    **options: Any,
) -> Source:
    from hamgan.sources.image_folder import ImageFolder  # Imports Pillow.

    store = ParquetStore(path, parquet, columns) if parquet else open_store(path)
    return ImageFolder(store, labelled, **options)


def _open_array(array: Tensor | np.ndarray, labelled: bool) -> Source:
    if labelled:
        raise no_labels("A tensor or an array", "Give TensorDataset(samples, labels)")
    return array_source(array, None, "The array")


def _open_numpy(
    path: Path, labelled: bool, array: str | None = None, label_column: str | None = None
) -> Source:
    samples, labels = read_numpy_file(path, array, label_column, labelled)
    if labelled and labels is None:
        raise no_labels(str(path), "Save both with numpy.savez(file, x=samples, y=labels)")
    return array_source(samples, labels, str(path))


def _open_idx(path: Path, labelled: bool) -> Source:
    pictures, labels = read_idx(path, axes=3), None
    if labelled:
        if (label_file := find_idx_labels(path)) is None:
            raise no_labels(str(path), "Put its labels-idx1-ubyte file beside it")
        labels = read_idx(label_file, axes=1)
    return grey_picture_source(pictures, labels, str(path))
