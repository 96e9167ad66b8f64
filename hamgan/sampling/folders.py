"""Writes generated images into a folder, one a file, as FID tools read them."""

import logging
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from torch import Tensor

from hamgan.sampling.files import Chunk, check_room
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import range_of
from hamgan.support.errors import InputError, warn
from hamgan.support.files import make_folder, write_error
from hamgan.support.progress import progress_bar

_BLOCK = 512  # bytes: the least that a file takes

log = logging.getLogger(__name__)


def names_a_folder(out: str | PathLike[str]) -> bool:
    path = Path(out).expanduser()
    return os.fspath(out).endswith(("/", os.sep)) or path.is_dir() or not path.suffix


def _check_folder(
    folder: Path, spec: DataSpec, count: int, value_range: Sequence[float] | None
) -> None:
    if not spec.image:
        raise InputError(
            f"Cannot write samples to the folder {folder}: they are no images. "
            "Name a .npy, .npz, .csv or .png file."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} {'is not empty' if folder.is_dir() else 'is a file'}, and would be "
            "overwritten or mixed with the new images. Name a new folder."
        )
    if value_range is not None and not (
        len(value_range) == 2 and -math.inf < value_range[0] < value_range[1] < math.inf
    ):
        raise InputError(f"value_range must be black's value and then white's; got {value_range}.")
    check_room(folder, count * _BLOCK)


def write_images(
    folder: Path,
    spec: DataSpec,
    count: int,
    chunks: Iterable[Chunk],
    sources: Sequence[str] = (),
    value_range: Sequence[float] | None = None,
) -> None:
    """Write PNG files, named like the files in `sources`, or else by their number and class."""
    _check_folder(folder, spec, count, value_range)
    names, number = _names_like(sources), 0
    darkest, brightest = _file_levels(spec) if spec.bounded and value_range is None else (0, 255)
    with _filling(folder) as staged, progress_bar(total=count, delay=2, leave=False) as bar:
        for samples, labels in chunks:
            if not samples.isfinite().all():
                raise InputError(
                    "The generator's samples are not finite. Use an earlier checkpoint."
                )
            if value_range is not None or not spec.bounded:
                samples = samples.double() * spec.scale[0] + spec.offset[0]
                value_range = value_range or _likely_range(samples)
            low, high = value_range or (-1, 1)
            steps = brightest - darkest
            levels = ((samples.double() - low) * (steps / (high - low))).round().clamp(0, steps)
            images = (levels + darkest).movedim(1, -1).squeeze(-1).numpy()
            for row, pixels in enumerate(images.astype(np.min_scalar_type(brightest))):
                name = f"{number:0{max(6, len(str(count - 1)))}d}"
                if labels is not None:
                    name += "_" + re.sub(r"[^\w-]", "_", spec.classes[labels[row]])[:40]
                path = os.path.join(staged, names[number] if names else f"{name}.png")
                if names:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                Image.fromarray(pixels).save(path, "PNG")
                number += 1
            bar.update(len(samples))


def _file_levels(spec: DataSpec) -> tuple[int, int]:
    """Return the values of black and white in the files: the data's own, if a PNG can hold them."""
    black, white = map(round, range_of(spec))
    steps, is_grey = white - black, spec.shape[0] == 1
    if steps <= 255:
        levels = 0, 255
    elif is_grey and black >= 0 and white <= 65535:
        levels = black, white
    else:
        levels = 0, min(steps, 65535 if is_grey else 255)
    if levels != (black, white):
        log.warning(
            f"The data runs from {range_of(spec)[0]:g} to {range_of(spec)[1]:g}, and the images "
            f"from {levels[0]} to {levels[1]}. A .npy file keeps the data's own units."
        )
    return levels


def _names_like(sources: Sequence[str]) -> list[str]:
    """Turn a.jpg into a.png, or into a.jpg.png if there is an a.bmp too."""
    if os.name == "nt":  # A zip file may come from a system that allows these.
        sources = [re.sub(r'[<>:"|?*]', "_", name) for name in sources]
    stems = [os.path.splitext(name)[0] for name in sources]
    if max(Counter(stem.casefold() for stem in stems).values(), default=1) > 1:
        stems = list(sources)
    return [f"{stem}.png" for stem in stems]


def _likely_range(samples: Tensor) -> tuple[float, float]:
    """Floats do not say which value is white. A generator overshoots, so outliers do not count."""
    low, high = np.quantile(samples.numpy(), [0.02, 0.98])
    for black, white in (0, 1), (-1, 1), (0, 255):
        margin = (white - black) / 4
        if black - margin <= low and white / 10 < high <= white + margin:
            warn(
                f"The GAN was trained on floats, which do not say what white is. The images take "
                f"{black} for black and {white} for white. Give --value_range to choose."
            )
            return black, white
    raise InputError(
        f"The GAN was trained on floats, and its samples run from about {low:.3g} to {high:.3g}. "
        "Give the values of black and white, as in --value_range -1 1, or write a .npy file."
    )


@contextmanager
def _filling(folder: Path) -> Iterator[str]:
    """The images appear once they are all there: a score of half of them would mislead."""
    is_new = not folder.exists()
    try:
        make_folder(folder)
        with TemporaryDirectory(prefix=".partial", dir=folder) as staged:
            yield staged
            for name in os.listdir(staged):
                os.replace(os.path.join(staged, name), os.path.join(folder, name))
    except OSError as error:
        raise write_error(folder, error) from error
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # only if it is empty
