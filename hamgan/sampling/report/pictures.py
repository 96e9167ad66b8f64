"""The part of a report that shows real and generated images, points or plain numbers."""

import base64
import io
from collections.abc import Callable, Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from hamgan.metrics.pictures import Picture, pair_grid, picture_of
from hamgan.sampling.files import Chunk, picture_of_chunks
from hamgan.sampling.protocols import ReportRequest, SampleRequest
from hamgan.sampling.real_data import RealData, real_data
from hamgan.sampling.report.nearest import nearest_images
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream

_IMAGES, _PAIRS, _POINTS = 64, 24, 2000
_LARGEST_IN_FULL_GRID = 128  # pixels a side; of larger images, a quarter as many are shown
_NEAREST = 16
_SHOWN_WIDTHS = 260, 540  # of a sample beside its nearest image, in the page's pixels


def picture_section(
    spec: DataSpec, generate: Callable[[SampleRequest], Iterable[Chunk]], request: ReportRequest
) -> str:
    if request.held_out is not None:
        raise InputError("--held_out is for a TableGAN, which this is not. Leave it out.")
    count = (_PAIRS if spec.condition else _IMAGES) if spec.image else _POINTS
    if spec.image and max(spec.shape[1:]) > _LARGEST_IN_FULL_GRID:
        count //= 4
    wanted, real = SampleRequest(count, request.seed), None
    try:
        data = real_data(spec, request.saved, request.source)
        size = data.data.size
        chosen = stream(request.seed, "report").choice(size, min(count, size), replace=False)
        real, *second = data.take(chosen)
        if spec.condition is not None:
            condition = spec.condition.to_data_units(*second)
            wanted = SampleRequest(seed=request.seed, condition=condition)
    except InputError as error:
        if request.source is not None:
            raise
        request.notices.append(
            "Real samples are not shown, as the training data was not found. --source names the "
            f"data.\n{error}"
        )
    try:
        chunks = list(generate(wanted))
    except InputError as error:
        request.notices.append(f"Generated samples are not shown.\n{error}")
        return ""
    fake, nearest = torch.cat([chunk.samples for chunk in chunks]), ""
    if real is None:
        pictures = {"Generated": picture_of_chunks(spec, chunks)}
    elif not spec.image:
        pictures = {"Real and generated": picture_of(spec, fake, real)}
    elif spec.condition is not None:
        pictures = {"Conditions, generated and real": pair_grid(spec, second[0], fake, real)}
    else:
        pictures = {"Real": picture_of(spec, real), "Generated": picture_of_chunks(spec, chunks)}
        if fake.shape[1:] == real.shape[1:] and fake.isfinite().all():
            try:
                nearest = _nearest_section(data, fake, real, chosen)
            except InputError as error:  # a damaged file, which a short run need not have read
                request.notices.append(f"The nearest images are not shown.\n{error}")
        if request.saved and not data.is_training_data:
            request.notices.append(
                "The real images are not known to be the ones that this was trained on, so the "
                "nearest of them may not show what it has memorised."
            )
    figures = "".join(
        f"<figure><figcaption><b>{caption}</b></figcaption>{_image(picture, caption)}</figure>"
        for caption, picture in pictures.items()
    )
    return f'<h2>Samples</h2><div class="row samples">{figures}</div>{nearest}'


def _nearest_section(data: RealData, fake: Tensor, real: Tensor, chosen: NDArray[np.int64]) -> str:
    """Show the samples that are nearest to a real image, as those are the likeliest copies."""
    passed_over = torch.cat([torch.full([len(fake)], -1), torch.from_numpy(chosen)])
    found = nearest_images(data, torch.cat([fake.float(), real.float()]), passed_over)
    span = 2 if data.spec.bounded else float(real.max() - real.min()) or 1
    of_fake, of_real = (found.distances / span).split([len(fake), len(real)])
    shown = of_fake.argsort(stable=True)[: min(_NEAREST, len(fake) // 2)]
    width, figures = int(np.clip(2 * fake.shape[-1], *_SHOWN_WIDTHS)), []
    for k, image in zip(shown, data.take(found.indices[shown].numpy())[0], strict=True):
        pair = torch.stack([fake[k], (image.flip(-1) if found.is_mirrored[k] else image).to(fake)])
        picture = _image(picture_of(data.spec, pair, real, 2), "A sample and its nearest image")
        caption = f"{of_fake[k]:.1%} from image {found.indices[k]:,}"
        figures.append(
            f'<figure style="width:{width}px">{picture}<figcaption><small>{caption}'
            f"{', mirrored' if found.is_mirrored[k] else ''}</small></figcaption></figure>"
        )
    kind = "training" if data.is_training_data else "real"
    usual = f", and a {kind} image {of_real.median():.1%} from the nearest other one"
    return (
        f"<h2>Nearest {kind} images</h2><p>On the left is a sample, and on the right the nearest "
        f"of all {data.data.size:,} {kind} images and their mirror images. These are the "
        f"{len(shown)} closest of the {len(fake)} samples above. Two that look the same show "
        "memorising.</p><p>A distance is the root mean square difference of pixels, as a share of "
        f"black to white. The median sample is {of_fake.median():.1%} from its nearest image"
        f"{usual if data.data.size > 1 else ''}. Blur lowers it too, so judge by eye.</p>"
        f'<div class="row nearest" id="nearest">{"".join(figures)}</div>'
    )


def _image(picture: Picture, description: str) -> str:
    Image.fromarray(picture).save(file := io.BytesIO(), "PNG")
    content = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{content}">'
