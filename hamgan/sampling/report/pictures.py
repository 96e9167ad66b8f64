"""The pictures of a GAN of images, points or plain numbers."""

import base64
import inspect
import io
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.pictures import Picture, column_histograms, picture_of, scatter_plot
from hamgan.sampling.samples import sample
from hamgan.sources import Source, open_source
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream

_IMAGES, _POINTS = 64, 2000


def picture_section(
    path: Path,
    part: dict[str, Any],
    options: dict[str, Any],
    source: str | None,
    seed: int,
    notices: list[str],
) -> dict[str, str]:
    """From captions to PNG files in base 64."""
    spec = DataSpec(**part["spec"])
    count, real = _IMAGES if spec.image else _POINTS, None
    try:
        real = _real_samples(source or options.get("source"), options, spec, count, seed)
    except InputError as error:
        if source is not None:
            raise
        notices.append(f"Real samples are not shown. {error} --source names the data.")
    with tempfile.TemporaryDirectory() as folder:
        grid = Path(folder) / "grid.png"
        try:
            made = sample(path, count, seed=seed, out=grid if spec.image else None)
        except InputError as error:
            notices.append(f"Generated samples are not shown. {error}")
            return {}
        if spec.image:
            pictures = {} if real is None else {"Real": _png(picture_of(spec, real))}
            return pictures | {"Generated": base64.b64encode(grid.read_bytes()).decode()}
    rows = made.reshape(count, -1)
    real = None if real is None else spec.to_data_units(real).reshape(len(real), -1)
    plot = scatter_plot if rows.shape[1] == 2 else column_histograms
    return {
        "Generated" if real is None else "Real and generated": _png(plot(real, rows, spec.columns))
    }


def _real_samples(
    source: object, options: dict[str, Any], spec: DataSpec, count: int, seed: int
) -> Tensor:
    if not isinstance(source, str):  # a report builds no class that a checkpoint names
        raise InputError("The checkpoint names no file of data.")
    accepted = inspect.signature(open_source).parameters.keys() - {"source"}
    opened = open_source(source, **{key: options[key] for key in accepted & options.keys()})
    assert isinstance(opened, Source)
    if tuple(opened.spec.shape) != tuple(spec.shape):
        raise InputError(
            f"{source} has samples of the shape {opened.spec.shape}, not {spec.shape}."
        )
    chosen = stream(seed, "report").choice(len(opened), min(count, len(opened)), replace=False)
    return opened.take(torch.from_numpy(chosen))[0]


def _png(picture: Picture) -> str:
    from PIL import Image

    Image.fromarray(picture).save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()
