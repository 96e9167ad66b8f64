"""Decodes a picture file to a given size and number of channels, and tells what that leaves out."""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import PIL
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from hamgan.sources.picture_stores import PictureFile
from hamgan.support.errors import InputError

#: In the key of cached images. Raise the number with any change to what `read_picture` returns.
DECODER = 2, PIL.__version__
MAX_PIXELS = 150_000_000
#: The values of black and white for each type of pixel that has them.
RANGES = {"uint8": (0, 255), "uint16": (0, 65535), "int8": (-128, 127), "int16": (-32768, 32767)}
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_QUARTER_TURNS = (5, 6, 7, 8)
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, struct.error)


@dataclass(frozen=True)
class Header:
    """What a file tells of its picture without being decoded.

    Attributes:
        shape: The channels, height and width of the upright picture.
        dtype: The type of its pixels: a key of `RANGES`, "int32" or "float32".
        losses: A sentence, without its subject, for each thing that decoding leaves out.
    """

    shape: tuple[int, int, int]
    dtype: str
    format: str | None
    has_alpha: bool
    losses: tuple[str, ...]


@dataclass(frozen=True)
class Decoding:
    """All that the decoded pixels depend on, besides their file.

    Attributes:
        dtype: The type of the whole set's pixels, which gives 32-bit integers their range.
        version: The `reader_version` of `GANDataModule`.
    """

    shape: tuple[int, ...]
    dtype: str
    resample: str
    version: int


def read_header(path: PictureFile) -> Header:
    with opened(path) as picture:
        width, height = picture.size
        if _orientation(picture) in _QUARTER_TURNS:
            width, height = height, width
        shape = 1 if _is_grey(picture) else 3, height, width
        has_alpha, losses = picture.has_transparency_data, tuple(_losses(picture))
        return Header(shape, _dtype(picture), picture.format, has_alpha, losses)


def read_picture(path: PictureFile, decoding: Decoding) -> np.ndarray:
    """Return float32: upright, scaled to cover the shape, and cropped about the centre.

    A type that has a range is scaled to run from 0 to 255. Any other keeps its values.
    """
    channels, height, width = decoding.shape
    with opened(path) as file:
        # A JPEG decodes many times faster at a fraction of its size.
        file.draft(None, (4 * max(height, width),) * 2)
        file.load()
        if (dtype := _dtype(file)) == "uint8":
            picture = _fitted_colours(file, decoding)
        else:
            picture = _fitted(_levels(file, dtype, decoding), file, decoding)
        values = np.atleast_3d(np.asarray(picture, np.float32))
    if decoding.dtype in RANGES:
        values = values.clip(0, 255)
    if channels == 4 and values.shape[2] == 1:  # grey of more than 8 bits, which is opaque
        values = np.dstack([values, values, values, np.full_like(values, 255)])
    return np.broadcast_to(values.transpose(2, 0, 1), decoding.shape)


def file_checksum(path: PictureFile) -> int:
    try:
        return path.store.checksum(path.name)
    except OSError as error:
        raise _unreadable(path, error) from error


def _fitted(picture: Image.Image, file: Image.Image, decoding: Decoding) -> Image.Image:
    if (turn := _UPRIGHT.get(_orientation(file))) is not None:
        picture = picture.transpose(turn)
    _, height, width = decoding.shape
    if picture.size == (width, height):
        return picture
    return ImageOps.fit(picture, (width, height), Image.Resampling[decoding.resample.upper()])


def _fitted_colours(file: Image.Image, decoding: Decoding) -> Image.Image:
    """Return RGBA; or grey or RGB, with white behind whatever is transparent."""
    mode = {1: "L", 3: "RGB", 4: "RGBA"}[decoding.shape[0]]
    if decoding.version > 1 and mode == file.mode == "RGBA" and file.format == "TIFF":
        # The fourth band may be infrared, which must not weigh the others as alpha does.
        return Image.merge(mode, [_fitted(band, file, decoding) for band in file.split()])
    picture = file
    if file.has_transparency_data and mode != "RGBA":
        picture = Image.alpha_composite(Image.new("RGBA", file.size, "white"), file.convert("RGBA"))
    holds_colours = decoding.version > 1 and decoding.resample != "nearest"  # and no labels
    stored = "CMYK" if file.mode == "CMYK" else "RGBA" if mode == "RGBA" else "RGB"
    if holds_colours and (to_srgb := _to_srgb(file.info.get("icc_profile"), stored)):
        return to_srgb.apply(_fitted(picture.convert(stored), file, decoding)).convert(mode)
    if picture.mode == "LAB":  # Pillow converts it to nothing else.
        picture = picture.convert("RGB")
    return _fitted(picture if picture.mode == mode else picture.convert(mode), file, decoding)


def _levels(file: Image.Image, dtype: str, decoding: Decoding) -> Image.Image:
    """Pillow's own conversion would clip 16 bits to 8 instead of scaling them."""
    values = np.asarray(file)
    values = (values.view(np.int8) if dtype == "int8" else values).astype(np.float32)
    if decoding.dtype not in RANGES:
        if not np.isfinite(values).all():
            raise ValueError("it holds NaN or infinite values")
        return Image.fromarray(values)
    if dtype == "int32" and decoding.version == 1:
        dtype = "uint8" if values.max() <= 255 else "uint16"
    elif dtype == "int32":
        dtype = decoding.dtype
    elif decoding.version == 1:
        dtype, values = ("uint8", values % 256) if dtype == "int8" else ("uint16", values)
    black, white = RANGES[dtype]
    if values.min() < black or values.max() > white:
        raise ValueError(f"its values leave the range of the other images, {black} to {white}")
    return Image.fromarray((values - black) / ((white - black) // 255))


@lru_cache(16)
def _to_srgb(profile: bytes | None, mode: str) -> ImageCms.ImageCmsTransform | None:
    """Return None for sRGB itself, and for a profile that is damaged or of other channels."""
    with suppress(ImageCms.PyCMSError, OSError):
        own = ImageCms.ImageCmsProfile(io.BytesIO(profile or b""))
        if "srgb" not in (own.profile.profile_description or "").lower():
            wanted = "RGB" if mode == "CMYK" else mode
            return ImageCms.buildTransform(own, ImageCms.createProfile("sRGB"), mode, wanted)
    return None


def _orientation(picture: Image.Image) -> Any:
    """Pillow turns a TIFF upright itself. Its exif_transpose fails on odd, unrelated tags."""
    if picture.format != "TIFF":
        with suppress(*_DAMAGE, TypeError):
            # The base class does not decode a PNG to find its tags.
            return Image.Image.getexif(picture).get(Tag.Orientation)
    return None


def _tiff_tag(picture: Image.Image, tag: Tag) -> int:
    """Return its largest value, or 0 if the picture has none."""
    return int(np.max(getattr(picture, "tag_v2", {}).get(tag, 0)))


def _dtype(picture: Image.Image) -> str:
    bits, is_signed = (
        _tiff_tag(picture, Tag.BitsPerSample),
        _tiff_tag(picture, Tag.SampleFormat) == 2,
    )
    if picture.mode == "F":
        return "float32"
    if bits == 32 or (is_signed and len(picture.getbands()) == 1):
        return f"int{bits}"
    return "uint16" if picture.mode.startswith("I") else "uint8"


def _losses(picture: Any) -> Iterator[str]:
    as_array = "To keep them, save the images as one .npy array."
    # The further frames of a phone's JPEG are previews and depth maps.
    if picture.format != "MPO" and getattr(picture, "is_animated", False):
        yield (
            "has several frames or pages, and only the first is used. Save each as a file of its "
            "own, or the volumes as one .npy array."
        )
    if _tiff_tag(picture, Tag.SamplesPerPixel) > (bands := len(picture.getbands())):
        yield f"has more bands than the {bands} that can be read. {as_array}"
    layout = picture.tile[0][3] if picture.tile else None
    is_deep = (
        max(_tiff_tag(picture, Tag.BitsPerSample), picture.info.get("bit_depth", 0)) > 8
        or (picture.format == "PNG" and ";16" in str(layout))
        or (picture.format == "PPM" and isinstance(layout, tuple) and layout[-1] > 255)
    )
    if is_deep and _dtype(picture) == "uint8":
        yield f"has more than 8 bits for each channel, and only the highest 8 are read. {as_array}"


def _is_grey(picture: Image.Image) -> bool:
    if picture.mode in ("P", "PA"):
        palette = picture.getpalette() or []
        return palette[0::3] == palette[1::3] == palette[2::3]
    return Image.getmodebase(picture.mode) == "L"


@contextmanager
def opened(path: PictureFile) -> Iterator[Image.Image]:
    """Open a picture. Whatever goes wrong in decoding it becomes an error that names its file."""
    too_large = f"{path} has over {MAX_PIXELS:,} pixels, the limit. Shrink it or remove it."
    _register_heif()
    try:
        # Given a path, Pillow maps an uncompressed TIFF and scrambles it if it is rotated.
        with warnings.catch_warnings(), path.open() as file:
            warnings.filterwarnings(
                "ignore", module="PIL"
            )  # of size, and of tags that are not used
            with Image.open(file) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                yield picture
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except _DAMAGE as error:
        raise _unreadable(path, error) from error


@cache
def _register_heif() -> None:
    with suppress(ImportError):
        import pillow_heif

        pillow_heif.register_heif_opener()


def _unreadable(path: PictureFile, error: Exception) -> InputError:
    cause, fix = str(error), "Replace it with a PNG or JPEG that opens, or remove it."
    if isinstance(error, UnidentifiedImageError):
        cause = "not a known format"
        if path.name.lower().endswith((".heic", ".heif")):
            fix = f"HEIC needs a plugin: run `pip install pillow-heif`. If you have it: {fix}"
        elif path.name.lower().endswith((".tif", ".tiff")):
            fix += " Save images of many bands, or of floats in colour, as one .npy array."
    return InputError(f"The image {path} cannot be read ({cause}). {fix}")
