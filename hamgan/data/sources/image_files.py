"""Finds picture files, and decodes one to a given size and number of channels."""

import struct
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from hamgan.support.errors import InputError

MAX_PIXELS = 150_000_000
# HEIC needs a Pillow plugin. It is listed so that such photos are reported, not passed over.
SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in ["png", "jpg", "jpeg", "jpe", "jfif", "bmp", "gif", "tif", "tiff", "webp",
                   "avif", "jp2", "tga", "pbm", "pgm", "ppm", "pnm", "heic", "heif"]
)  # fmt: skip
_QUARTER_TURNS = (5, 6, 7, 8)


def find_pictures(folder: Path) -> list[str]:
    """Paths below `folder`, in an order that is the same on every file system."""
    return sorted(_walk(folder, "", ()), key=lambda name: unicodedata.normalize("NFC", name))


def _walk(folder: Path, prefix: str, ancestors: tuple[Path, ...]) -> Iterator[str]:
    real = folder.resolve()
    if real in ancestors:  # A link that leads back up.
        return
    for path in folder.iterdir():
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from _walk(path, f"{prefix}{path.name}/", (*ancestors, real))
        elif path.suffix.lower() in SUFFIXES:
            yield prefix + path.name


def picture_shape(path: Path) -> tuple[int, int, int]:
    """Channels, height and width of the upright picture, from its header."""
    with _opened(path) as picture:
        width, height = picture.size
        # The base class does not decode a PNG to find its tags. A TIFF's size is already upright.
        orientation = Image.Image.getexif(picture).get(ExifTags.Base.Orientation)
        if orientation in _QUARTER_TURNS and picture.format != "TIFF":
            width, height = height, width
        return 1 if _is_grey(picture) else 3, height, width


def read_picture(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """float32 from 0 to 255: upright, scaled to cover `shape`, and cropped about the centre."""
    channels, height, width = shape
    with _opened(path) as file:
        # A JPEG decodes many times faster at a fraction of its size.
        file.draft(None, (4 * max(height, width),) * 2)
        picture = _plain(ImageOps.exif_transpose(file), channels)
        if picture.size != (width, height):
            picture = ImageOps.fit(picture, (width, height), Image.Resampling.BICUBIC)
        values = np.atleast_3d(np.asarray(picture, np.float32)).clip(0, 255)
    return np.broadcast_to(values.transpose(2, 0, 1), shape)


def _plain(picture: Image.Image, channels: int) -> Image.Image:
    """Grey or RGB, with white behind whatever is transparent."""
    if picture.mode.startswith(("I", "F")):
        values = np.asarray(picture, np.float32)
        if picture.mode == "F" or values.min() < 0 or values.max() > 65535:
            raise ValueError("its 32-bit pixels have no fixed range; save it with 8 or 16 bits")
        # Pillow's own conversion would clip 16 bits to 8 instead of scaling them.
        return Image.fromarray(values / 257)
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
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} has over {MAX_PIXELS:,} pixels, the limit. Shrink it or remove it."
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            # Given a path, Pillow maps an uncompressed TIFF and scrambles it if it is rotated.
            path.open("rb") as file,
            Image.open(file) as picture,
        ):
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield picture
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, ValueError, SyntaxError, EOFError, struct.error) as error:
        cause = "not a known format" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"The image {path} cannot be read ({cause}). Replace it with a PNG or JPEG that "
            "opens, or remove it."
        ) from error
