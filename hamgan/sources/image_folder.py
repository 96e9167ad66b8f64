"""A source over a folder, a zip file or Parquet files of pictures, each decoded when needed."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.sources import layouts
from hamgan.sources.image_cache import ImageCache, Mapper
from hamgan.sources.image_classes import find_classes
from hamgan.sources.image_files import (
    DECODER,
    RANGES,
    Header,
    file_checksum,
    read_header,
    read_picture,
)
from hamgan.sources.image_survey import (
    Headers,
    ImageOptions,
    check_dtype,
    choose_decoding,
    cropped_share,
    warn_of_alpha,
)
from hamgan.sources.picture_stores import PictureFile, Store
from hamgan.sources.source import FINGERPRINT_SAMPLES, Source, labels_at, spread
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import with_range
from hamgan.support.errors import InputError, warn

HEADERS_READ = 2000
_NOTABLE_CROP = 0.4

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
        options: ImageOptions,
        below: str = "",
        cached_sides: int = 1,
    ) -> None:
        if not names:
            raise InputError(
                f"{store.path} holds no images or IDX files. Give a folder of pictures (such as "
                "PNG or JPEG), or the path of one table or array."
            )
        self._store, self._below, self._options = store, below, options
        # One array: forked workers would gradually copy a list of strings by reading it.
        self._names = np.array([name.encode(errors="surrogateescape") for name in names])
        self._labels: Tensor | None = None
        self._losses_said: set[str] = set()
        files = map(self.file, spread(len(self), HEADERS_READ))
        headers = {file: read_header(file) for file in files}
        self._decoding = decoding = choose_decoding(headers, options)
        self.spec = DataSpec(decoding.shape, image=True, resample=decoding.resample)
        if decoding.dtype in RANGES:
            self.spec = with_range(self.spec, *RANGES[decoding.dtype])
        for file, header in headers.items():
            self._check(file, header)
        self.say_what_is_lost(headers)
        key = repr((DECODER, store.path, decoding, options.channels, names)).encode()
        self._cache = (
            ImageCache(len(self), decoding.shape, key, cached_sides) if cached_sides else None
        )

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
        pictures = pictures.reshape(len(wanted), *self._decoding.shape)
        if self._decoding.dtype in RANGES:
            pictures = pictures.sub_(127.5).div_(127.5)
        return pictures, labels_at(self._labels, indices)

    def preload(self, indices: list[int], mapper: Mapper) -> None:
        if self._cache:
            self._cache.take(self, indices, mapper)

    def checksum(self, index: int) -> int:
        return file_checksum(self.file(index))

    def decode(self, index: int) -> np.ndarray:
        file = self.file(index)
        if len(self) > HEADERS_READ:
            self._check(file, read_header(file))
        return read_picture(file, self._decoding)

    def say_what_is_lost(self, headers: Headers) -> None:
        if self._options.channels is None:
            warn_of_alpha(headers)
        share = median(cropped_share(header, self.spec.shape) for header in headers.values())
        if share > _NOTABLE_CROP:
            log.warning(
                f"Cropping cuts off {share:.0%} of a typical image in {self._store.path}. "
                "--data.image_size also takes [height, width]."
            )

    def _check(self, file: PictureFile, header: Header) -> None:
        if self._options.channels is None and header.shape[0] > self._decoding.shape[0]:
            raise InputError(
                f"{file} is in colour, among grey images. Set --data.channels to 1 or 3."
            )
        if self._decoding.version > 1:
            check_dtype(file, header.dtype, self._decoding.dtype)
        for loss in header.losses:
            if loss not in self._losses_said:
                self._losses_said.add(loss)
                warn(f"{file} {loss}")

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        # The files, not their pixels: JPEG decoders differ between machines.
        yield self._labels
        yield torch.tensor([self._store.size(self.file(index).name) for index in range(len(self))])
        for index in spread(len(self), FINGERPRINT_SAMPLES):
            with self.file(index).open() as file:
                yield file.read()


class ImageFolder(Pictures):
    """The samples among a store's pictures, with the classes that its layout or a file gives."""

    def __init__(
        self,
        store: Store,
        labelled: bool,
        split: str | None = None,
        labels: str | Path | None = None,
        label_column: str | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> None:
        image_options, names = ImageOptions(**options), store.names()
        version = image_options.reader_version
        if version > 1:
            names = layouts.without_annotations(names, store.path)
        names = layouts.in_split(names, split, store.path)
        classes: tuple[str, ...] = ()
        numbers = None
        if labelled and names:
            names, classes, numbers = find_classes(
                store, names, version, labels, label_column, encoding
            )
        super().__init__(store, names, image_options)
        self.spec, self._labels = replace(self.spec, classes=classes), numbers
        layouts.warn_of_mixtures(names, store.path)
