"""Decodes a picture file to a given size and number of channels."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import PIL
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from hamgan.sources.picture_stores import PictureFile
from hamgan.support.errors import InputError

#: In the key of cached images. Raise the number with any change to what `read_picture` returns.
DECODER = 1, PIL.__version__
MAX_PIXELS = 150_000_000
_QUARTER_TURNS = (5, 6, 7, 8)


def picture_shape(path: PictureFile) -> tuple[int, int, int]:
    """Return the channels, height and width of the upright picture, from its header."""
    with _opened(path) as picture:
        width, height = picture.size
        # The base class does not decode a PNG to find its tags. A TIFF's size is already upright.
        orientation = Image.Image.getexif(picture).get(ExifTags.Base.Orientation)
        if orientation in _QUARTER_TURNS and picture.format != "TIFF":
            width, height = height, width
        return 1 if _is_grey(picture) else 3, height, width


def read_picture(path: PictureFile, shape: tuple[int, ...]) -> np.ndarray:
    """Return float32 from 0 to 255: upright, scaled to cover `shape`, and centre-cropped."""
    channels, height, width = shape
    with _opened(path) as file:
        # A JPEG decodes many times faster at a fraction of its size.
        file.draft(None, (4 * max(height, width),) * 2)
        is_int32 = file.format == "TIFF" and file.getexif().get(ExifTags.Base.BitsPerSample) == 32
        picture = _plain(ImageOps.exif_transpose(file), channels, is_int32)
        if picture.size != (width, height):
            picture = ImageOps.fit(picture, (width, height), Image.Resampling.BICUBIC)
        values = np.atleast_3d(np.asarray(picture, np.float32)).clip(0, 255)
    if channels == 4 and values.shape[2] == 1:  # 16-bit grey, which is opaque
        values = np.dstack([values, values, values, np.full_like(values, 255)])
    return np.broadcast_to(values.transpose(2, 0, 1), shape)


def file_checksum(path: PictureFile) -> int:
    try:
        return path.store.checksum(path.name)
    except OSError as error:
        raise _unreadable(path, error) from error


def _plain(picture: Image.Image, channels: int, is_int32: bool) -> Image.Image:
    """Return RGBA; or grey or RGB, with white behind whatever is transparent."""
    if picture.mode.startswith(("I", "F")):
        values = np.asarray(picture, np.float32)
        if picture.mode == "F" or values.min() < 0 or values.max() > 65535:
            raise ValueError("its 32-bit pixels have no fixed range; save it with 8 or 16 bits")
        if is_int32 and values.max() <= 255:  # 8-bit values, saved from an array of plain integers
            return Image.fromarray(values)
        # Pillow's own conversion would clip 16 bits to 8 instead of scaling them.
        return Image.fromarray(values / 257)
    if channels == 4:
        return picture.convert("RGBA")
    if picture.has_transparency_data:
        white = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(white, picture.convert("RGBA"))
    return picture.convert("L" if channels == 1 else "RGB")


def _is_grey(picture: Image.Image) -> bool:
    if picture.mode in ("P", "PA"):
        palette = picture.getpalette() or []
        return palette[0::3] == palette[1::3] == palette[2::3]
    return Image.getmodebase(picture.mode) == "L"


@contextmanager
def _opened(path: PictureFile) -> Iterator[Image.Image]:
    too_large = f"{path} has over {MAX_PIXELS:,} pixels, the limit. Shrink it or remove it."
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            # Given a path, Pillow maps an uncompressed TIFF and scrambles it if it is rotated.
            path.open() as file,
            Image.open(file) as picture,
        ):
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield picture
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, ValueError, SyntaxError, EOFError, struct.error) as error:
        raise _unreadable(path, error) from error


def _unreadable(path: PictureFile, error: Exception) -> InputError:
    cause = "not a known format" if isinstance(error, UnidentifiedImageError) else error
    return InputError(
        f"The image {path} cannot be read ({cause}). Replace it with a PNG or JPEG that opens, or "
        "remove it."
    )
