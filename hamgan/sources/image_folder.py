"""A source over a folder or a zip file of pictures, each decoded when it is first needed."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hamgan.sources.image_cache import ImageCache, Mapper
from hamgan.sources.image_files import DECODER, file_checksum, picture_shape, read_picture
from hamgan.sources.labels import no_labels, number_classes
from hamgan.sources.picture_stores import PictureFile, Store, open_store
from hamgan.sources.source import FINGERPRINT_SAMPLES, Source, labels_at, spread
from hamgan.sources.values import CHANNEL_COUNTS, for_training, picture_spec
from hamgan.support.errors import InputError, check_choice, check_count, warn

HEADERS_READ = 2000
LARGEST_KEPT_SIDE = 256
DEFAULT_SIDE = 64
MAX_SIDE = 4096

log = logging.getLogger(__name__)


class Pictures(Source):
    """The named pictures of a store, brought to one size.

    Args:
        below: A folder that is left out of `names`.
        cached_sides: The number of sets of pictures that share the cache: 2 for the sides of pairs.
            With 0, for pictures that are read only once, nothing is cached.
    """

    def __init__(
        self,
        store: Store,
        names: list[str],
        image_size: int | Sequence[int] | None = None,
        channels: int | None = None,
        below: str = "",
        cached_sides: int = 1,
    ) -> None:
        size = None if image_size is None else _height_and_width(image_size)
        if channels is not None:
            check_count("--data.channels", channels)
            check_choice("--data.channels", channels, CHANNEL_COUNTS)
        if not names:
            raise InputError(
                f"{store.path} holds no images or IDX files. Give a folder of pictures (such as "
                "PNG or JPEG), or the path of one table or array."
            )
        self._store, self._below = store, below
        # One array: forked workers would gradually copy a list of strings by reading it.
        self._names = np.array([name.encode(errors="surrogateescape") for name in names])
        self._labels: Tensor | None = None
        shapes = {picture_shape(self.file(index)) for index in spread(len(self), HEADERS_READ)}
        shape = (channels or max(shapes)[0], *(size or _default_size(shapes, store.path)))
        self._presumed_grey = channels is None and shape[0] == 1 and len(self) > HEADERS_READ
        self.spec = picture_spec(shape, ())
        key = repr((DECODER, store.path, shape, self._presumed_grey, names)).encode()
        self._cache = ImageCache(len(self), shape, key, cached_sides) if cached_sides else None

    def __len__(self) -> int:
        return len(self._names)

    @property
    def names(self) -> list[str]:
        """The path of each picture within its folder."""
        return [self.file(index).name.removeprefix(self._below) for index in range(len(self))]

    def file(self, index: int) -> PictureFile:
        return PictureFile(self._store, self._names[index].decode(errors="surrogateescape"))

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        wanted = indices.tolist()
        pixels = self._cache.take(self, wanted) if self._cache else [*map(self.decode, wanted)]
        pictures = torch.from_numpy(np.array(pixels, np.float32))
        return for_training(pictures, self.spec), labels_at(self._labels, indices)

    def preload(self, indices: list[int], mapper: Mapper) -> None:
        if self._cache:
            self._cache.take(self, indices, mapper)

    def checksum(self, index: int) -> int:
        return file_checksum(self.file(index))

    def decode(self, index: int) -> np.ndarray:
        path = self.file(index)
        if self._presumed_grey and picture_shape(path)[0] != 1:
            raise InputError(
                f"{path} is in colour, among grey images. Set --data.channels to 1 or 3."
            )
        return read_picture(path, self.spec.shape)

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        # The files, not their pixels: JPEG decoders differ between machines.
        yield self._labels
        yield torch.tensor([self._store.size(self.file(index).name) for index in range(len(self))])
        for index in spread(len(self), FINGERPRINT_SAMPLES):
            with self.file(index).open() as file:
                yield file.read()


class ImageFolder(Pictures):
    """All pictures of a folder or a zip file. Its subfolders are the classes."""

    def __init__(
        self,
        folder: Path,
        labelled: bool,
        image_size: int | Sequence[int] | None = None,
        channels: int | None = None,
    ) -> None:
        store = open_store(folder)
        names = store.names()
        subfolders = [_subfolder(folder, name) for name in names] if labelled else None
        super().__init__(store, names, image_size, channels)
        classes, self._labels = number_classes(subfolders, str(folder))
        self.spec = picture_spec(self.spec.shape, classes)
        if {name.partition("/")[0] for name in names} == {"input", "target"}:
            warn(
                f"{folder} holds input/ and target/, whose images are all taken for samples. To "
                "train on them as pairs, use --config pairs, or --data.conditional paired."
            )


def _subfolder(folder: Path, name: str) -> str:
    if "/" not in name:
        raise no_labels(str(folder / name), "Put each image in a subfolder named for its class")
    return unicodedata.normalize("NFC", name.split("/")[0])


def _height_and_width(image_size: int | Sequence[int]) -> tuple[int, ...]:
    sides = tuple(image_size) if isinstance(image_size, list | tuple) else (image_size,) * 2
    if len(sides) != 2 or not all(type(side) is int and 0 < side <= MAX_SIDE for side in sides):
        raise InputError(
            f"--data.image_size must be a whole number from 1 to {MAX_SIDE}, or a height and a "
            f"width; got {image_size!r}."
        )
    return sides


def _default_size(shapes: set[tuple[int, int, int]], folder: Path) -> tuple[int, ...]:
    size, *others = {shape[1:] for shape in shapes}
    if not others and max(size) <= LARGEST_KEPT_SIDE:
        return size
    log.warning(
        f"The images in {folder} are {'of mixed sizes' if others else 'large'}, so they are scaled "
        f"and cropped to {DEFAULT_SIDE}×{DEFAULT_SIDE}. Choose a size with --data.image_size."
    )
    return DEFAULT_SIDE, DEFAULT_SIDE
