"""A source over a folder of pictures, each decoded when it is needed."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hamgan.data.sources.image_files import find_pictures, picture_shape, read_picture
from hamgan.data.sources.labels import no_labels, number_classes
from hamgan.data.sources.source import FINGERPRINT_SAMPLES, Source, labels_at, spread
from hamgan.data.sources.values import for_training, picture_spec
from hamgan.support.errors import InputError, check_choice, check_count

HEADERS_READ = 2000
LARGEST_KEPT_SIDE = 256
DEFAULT_SIDE = 64
MAX_SIDE = 4096

log = logging.getLogger(__name__)


class ImageFolder(Source):
    def __init__(
        self,
        folder: Path,
        labelled: bool,
        image_size: int | Sequence[int] | None = None,
        channels: int | None = None,
    ) -> None:
        size = None if image_size is None else _height_and_width(image_size)
        if channels is not None:
            check_count("--data.channels", channels)
            check_choice("--data.channels", channels, (1, 3))
        self._folder = folder.resolve()
        names = find_pictures(folder)
        if not names:
            raise InputError(
                f"{folder} holds no images or IDX files. Give a folder of pictures (such as PNG "
                "or JPEG), or the path of one table or array."
            )
        # One array: forked workers would gradually copy a list of strings by reading it.
        self._names = np.array([name.encode(errors="surrogateescape") for name in names])
        subfolders = [_subfolder(folder, name) for name in names] if labelled else None
        classes, self._labels = number_classes(subfolders, str(folder))
        shapes = {picture_shape(self._path(index)) for index in spread(len(self), HEADERS_READ)}
        shape = (channels or max(shapes)[0], *(size or _default_size(shapes, folder)))
        self._presumed_grey = channels is None and shape[0] == 1 and len(self) > HEADERS_READ
        self.spec = picture_spec(shape, classes)

    def __len__(self) -> int:
        return len(self._names)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        pictures = np.empty((len(indices), *self.spec.shape), np.float32)
        for place, path in enumerate(map(self._path, indices.tolist())):
            if self._presumed_grey and picture_shape(path)[0] != 1:
                raise InputError(
                    f"{path} is in colour, among grey images. Set --data.channels to 1 or 3."
                )
            pictures[place] = read_picture(path, self.spec.shape)
        return for_training(torch.from_numpy(pictures), self.spec), labels_at(self._labels, indices)

    def _path(self, index: int) -> Path:
        return self._folder / self._names[index].decode(errors="surrogateescape")

    def _identity(self) -> Iterator[Tensor | bytes | None]:
        # The files, not their pixels: JPEG decoders differ between machines.
        yield self._labels
        yield torch.tensor([self._path(index).stat().st_size for index in range(len(self))])
        for index in spread(len(self), FINGERPRINT_SAMPLES):
            yield self._path(index).read_bytes()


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
