"""The part of a report that shows real and generated images, points or plain numbers."""

import base64
import io
from collections.abc import Callable, Iterable

import torch
from PIL import Image
from torch import Tensor

from hamgan.gan.data import GANDataModule
from hamgan.metrics.pictures import Picture, pair_grid, picture_of
from hamgan.sampling.files import Chunk, picture_of_chunks
from hamgan.sampling.protocols import ReportRequest, SampleRequest
from hamgan.sampling.restoring import built_from_config
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream

_IMAGES, _PAIRS, _POINTS = 64, 24, 2000


def picture_section(
    spec: DataSpec, generate: Callable[[SampleRequest], Iterable[Chunk]], request: ReportRequest
) -> str:
    if request.held_out is not None:
        raise InputError("--held_out is for a TableGAN, which this is not. Leave it out.")
    count = (_PAIRS if spec.condition else _IMAGES) if spec.image else _POINTS
    wanted, real = SampleRequest(count, request.seed), None
    try:
        real, _, *second = _real_batch(spec, count, request)
        if spec.condition is not None:
            condition = spec.condition.to_data_units(*second)
            wanted = SampleRequest(seed=request.seed, condition=condition)
    except InputError as error:
        if request.source is not None:
            raise
        request.notices.append(f"Real samples are not shown. {error} --source names the data.")
    try:
        chunks = list(generate(wanted))
    except InputError as error:
        request.notices.append(f"Generated samples are not shown. {error}")
        return ""
    fake = torch.cat([chunk.samples for chunk in chunks])
    if real is None:
        pictures = {"Generated": picture_of_chunks(spec, chunks)}
    elif not spec.image:
        pictures = {"Real and generated": picture_of(spec, fake, real)}
    elif spec.condition is not None:
        pictures = {"Conditions, generated and real": pair_grid(spec, second[0], fake, real)}
    else:
        pictures = {"Real": picture_of(spec, real), "Generated": picture_of_chunks(spec, chunks)}
    return f'<h2>Samples</h2><div class="row">{"".join(map(_figure, pictures.items()))}</div>'


def _real_batch(spec: DataSpec, count: int, request: ReportRequest) -> list[Tensor]:
    source, saved = request.source, request.saved
    if "config" in saved and (source is None or isinstance(source, str)):
        data = built_from_config(saved, "data", **({"source": source} if source else {}))
    else:
        data = GANDataModule(source, conditional="paired" if spec.condition else False)
    if data.spec.shape != spec.shape:
        raise InputError(f"The data has samples of the shape {data.spec.shape}, not {spec.shape}.")
    chosen = stream(request.seed, "report").choice(data.size, min(count, data.size), replace=False)
    with data.loading(request.seed):
        samples, *others = data.take(chosen)
    return [samples.reshape(-1, *spec.shape), *others]


def _figure(captioned: tuple[str, Picture]) -> str:
    caption, picture = captioned
    Image.fromarray(picture).save(file := io.BytesIO(), "PNG")
    return (
        f'<figure><figcaption><b>{caption}</b></figcaption><img alt="{caption} samples" '
        f'src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"></figure>'
    )
