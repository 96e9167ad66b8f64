"""Looks at some pictures of a set, to decide how all are decoded and to say what that loses."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from hamgan.sources.image_files import RANGES, Decoding, Header, opened
from hamgan.sources.picture_stores import PictureFile
from hamgan.sources.source import READER_VERSION, spread
from hamgan.sources.values import CHANNEL_COUNTS
from hamgan.support.errors import InputError, check_choice, check_count, warn

LARGEST_KEPT_SIDE = 256
DEFAULT_SIDE = 64
MAX_SIDE = 4096
_PICTURES_READ = 16
_MOST_LABELS = 48  # in one map

log = logging.getLogger(__name__)

Headers = dict[PictureFile, Header]


@dataclass(frozen=True)
class ImageOptions:
    """The arguments of `GANDataModule` that say how to decode. With None, the pictures decide."""

    image_size: int | Sequence[int] | None = None
    channels: int | None = None
    resample: str | None = None
    reader_version: int = READER_VERSION

    def __post_init__(self) -> None:
        if self.image_size is not None:
            _height_and_width(self.image_size)
        if self.channels is not None:
            check_count("--data.channels", self.channels)
            check_choice("--data.channels", self.channels, CHANNEL_COUNTS)
        if self.resample is not None:
            check_choice("--data.resample", self.resample, ("bicubic", "nearest"))


def choose_decoding(headers: Headers, options: ImageOptions) -> Decoding:
    sizes = {header.shape[1:] for header in headers.values()}
    given = options.image_size
    size = _default_size(sizes, next(iter(headers))) if given is None else _height_and_width(given)
    shape = options.channels or max(header.shape[0] for header in headers.values()), *size
    if options.reader_version == 1:
        return Decoding(shape, "uint8", options.resample or "bicubic", version=1)
    resample = options.resample or ("nearest" if _are_label_maps(headers) else "bicubic")
    if resample == "nearest" and options.resample is None and sizes != {size}:
        log.warning(
            f"Images such as {next(iter(headers))} have few values, as label maps do, so they are "
            "resized by nearest neighbour. --data.resample bicubic blends them instead."
        )
    return Decoding(shape, _common_dtype(headers), resample, options.reader_version)


def check_dtype(file: PictureFile, own: str, common: str) -> None:
    """Unsigned pixels of any depth share their black and their white. No other types do."""
    if own not in (common, "int32") and not own[0] == common[0] == "u":
        raise InputError(
            f"{file} holds {own}, among images of {common}, so their values cannot be compared. "
            "Save all with one type."
        )


def warn_of_alpha(headers: Headers) -> None:
    """Many files have an alpha channel that is opaque throughout, and so holds nothing."""
    for file in _some([file for file, header in headers.items() if header.has_alpha]):
        with opened(file) as picture:
            is_opaque = np.asarray(picture.convert("RGBA").getchannel("A")).min() == 255
        if not is_opaque:
            warn(
                f"{file} has transparency or a fourth band. It is taken for alpha, and the image "
                "is laid over white. --data.channels 4 keeps it, and 3 accepts this."
            )
            return


def cropped_share(header: Header, shape: tuple[int, ...]) -> float:
    """Return how much of a picture is cut off, for it to cover this shape."""
    ratio = header.shape[1] * shape[2] / (header.shape[2] * shape[1])
    return 1 - min(ratio, 1 / ratio)


def _common_dtype(headers: Headers) -> str:
    dtypes = {header.dtype for header in headers.values()} - {"int32"}
    # 32-bit integers are mostly smaller ones that were saved from a plain array.
    for file in (file for file, header in headers.items() if header.dtype == "int32"):
        with opened(file) as picture:
            values = np.asarray(picture)
        fitting = (
            k for k in ("uint8", "uint16") if 0 <= values.min() <= values.max() <= RANGES[k][1]
        )
        dtypes.add(next(fitting, "int32"))
    order = "float32", "int32", "int16", "int8", "uint16", "uint8"
    return next(dtype for dtype in order if dtype in dtypes)


def _are_label_maps(headers: Headers) -> bool:
    if any(header.format in ("JPEG", "MPO", "HEIF") for header in headers.values()):
        return False
    has_labels = False
    for file in _some(list(headers)):
        with opened(file) as picture:
            is_deep = headers[file].dtype != "uint8"
            counted = picture.convert("F" if is_deep else "RGB")
            colours = counted.getcolors(min(_MOST_LABELS, picture.width * picture.height // 8))
            if colours is None:
                return False
            has_labels |= len(colours) > 1 and not _is_line_drawing(counted, colours)
    return has_labels


def _is_line_drawing(picture: Image.Image, colours: list) -> bool:
    """Nearest neighbour would break up thin black or white lines, where a mask has regions."""
    if {colour for _, colour in colours} != {(0, 0, 0), (255, 255, 255)}:
        return False
    values = np.asarray(picture.getchannel(0))
    edges = np.count_nonzero(np.diff(values, axis=0)) + np.count_nonzero(np.diff(values, axis=1))
    return bool(2 * edges > min(count for count, _ in colours))


def _some(files: list[PictureFile]) -> list[PictureFile]:
    return [files[index] for index in spread(len(files), _PICTURES_READ)]


def _height_and_width(image_size: int | Sequence[int]) -> tuple[int, ...]:
    sides = tuple(image_size) if isinstance(image_size, list | tuple) else (image_size,) * 2
    if len(sides) != 2 or not all(type(side) is int and 0 < side <= MAX_SIDE for side in sides):
        raise InputError(
            f"--data.image_size must be a whole number from 1 to {MAX_SIDE}, or a height and a "
            f"width; got {image_size!r}."
        )
    return sides


def _default_size(sizes: set[tuple[int, int]], file: PictureFile) -> tuple[int, ...]:
    size, *others = sizes
    if not others and max(size) <= LARGEST_KEPT_SIDE:
        return size
    log.warning(
        f"The images in {file.store.path} are {'of mixed sizes' if others else 'large'}, so they "
        f"are scaled and cropped to {DEFAULT_SIDE}×{DEFAULT_SIDE}. Choose a size with "
        "--data.image_size."
    )
    return DEFAULT_SIDE, DEFAULT_SIDE
