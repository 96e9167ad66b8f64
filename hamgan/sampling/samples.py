"""Draws samples from a trained GAN, or from its checkpoint alone."""

import math
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.gan.game import GAN
from hamgan.gan.generating import evaluating, generated, latent_shape_of
from hamgan.paper.gaussian import GaussianGAN
from hamgan.sampling.files import Chunk, check_sample_file, write_chunks
from hamgan.sampling.folders import check_image_folder, names_a_folder, write_images
from hamgan.sampling.generator import restored_game
from hamgan.sampling.inputs import USUAL_COUNT, Given, SampleInputs
from hamgan.support.errors import InputError, is_out_of_memory
from hamgan.support.limits import check_generated
from hamgan.support.randomness import seeded
from hamgan.tables.game import TableGAN
from hamgan.tables.samples import sample_numbers

_CHUNK = 256  # samples in the generator at once

Model = str | PathLike[str] | GAN | GaussianGAN


def sample(
    model: Model,
    count: int = USUAL_COUNT,
    *,
    seed: int = 0,
    label: str | int | None = None,
    generator: nn.Module | None = None,
    out: str | PathLike[str] | None = None,
    latents: Given | None = None,
    condition: Given | None = None,
    value_range: Sequence[float] | None = None,
) -> Tensor:
    """Generated samples in the data's own units and shape, as float64 on the CPU.

    They come from the generator's moving average, where the GAN keeps one.

    Args:
        model: A trained GAN or GaussianGAN, or the path of a checkpoint of one.
        count: How many, unless `latents` or `condition` tells.
        seed: The same seed gives the same samples.
        label: The name of the class to generate. By default the classes take turns, in order.
        generator: For a checkpoint saved from Python, which holds no config: a generator of the
            same architecture, or the GAN. A copy of it is given the weights.
        out: Also write them to this .npy, .npz, .csv or .png file. Or a new folder, for one image
            a file: those are not kept in memory, so the tensor that is returned has no rows.
        latents: One for each sample, as a tensor, an array or an .npy file.
        condition: One for each sample, or one for all. For pairs, a tensor, an array or an .npy
            file in their own units, or a folder of images. For classes, names or label numbers.
        value_range: Black and white in a folder's images, if the data was floats.
    """
    game = trained_game(model, generator)
    if isinstance(game, TableGAN) and game.schema is not None:
        check_table_inputs(latents, condition, value_range)
        return sample_numbers(game, count, seed, label, out)
    inputs, spec = SampleInputs(game, count, seed, label, latents, condition), game.spec
    if out is not None and (names_a_folder(out) or value_range is not None):
        stream_samples(game, inputs, out, value_range)
        return spec.to_data_units(torch.empty(0, *spec.shape))
    if value_range is not None:
        raise InputError("value_range is for a folder of images. Name one as out.")
    widest = max(math.prod(spec.shape), math.prod(latent_shape_of(game)))
    check_generated(inputs.count * widest, "count")
    if out is not None:
        check_sample_file(Path(out), spec, inputs.count)
    chunks = list(_chunks(game, inputs))
    if out is not None:
        write_chunks(Path(out), spec, inputs.count, chunks)
    return spec.to_data_units(torch.cat([chunk.samples for chunk in chunks]))


def check_table_inputs(*given: object) -> None:
    if any(each is not None for each in given):
        raise InputError(
            "A table's rows are drawn until enough are valid, so it takes no latents, condition or "
            "value_range. Fix columns with --where, or with hamgan.sample_table."
        )


def stream_samples(
    game: GAN | GaussianGAN,
    inputs: SampleInputs,
    out: str | PathLike[str],
    value_range: Sequence[float] | None = None,
) -> None:
    """Write to a file or a folder, with one chunk in memory."""
    path, spec, chunks = Path(out).expanduser(), game.spec, _chunks(game, inputs)
    if names_a_folder(out):
        check_image_folder(path, spec, inputs.count, value_range)
        write_images(path, spec, inputs.count, chunks, inputs.names, value_range)
    elif value_range is not None:
        raise InputError(f"value_range is for a folder of images, and {out} is a file.")
    else:
        check_sample_file(path, spec, inputs.count)
        write_chunks(path, spec, inputs.count, chunks)


def trained_game(model: Model, generator: nn.Module | None = None) -> GAN | GaussianGAN:
    game = restored_game(Path(model), generator) if isinstance(model, str | PathLike) else model
    if not isinstance(game, GAN | GaussianGAN) or not hasattr(game, "spec"):
        raise InputError("Samples come from a GAN that has been fitted, or from its checkpoint.")
    if generator is not None and game is model:
        raise InputError("A GAN has its own generator. Give `generator` only with a checkpoint.")
    return game


def _chunks(game: GAN | GaussianGAN, inputs: SampleInputs) -> Iterator[Chunk]:
    device = next(game.parameters()).device
    with seeded(inputs.key, device), evaluating(game):  # a generator may add noise of its own
        for start in range(0, inputs.count, _CHUNK):
            given = inputs.take(np.arange(start, min(start + _CHUNK, inputs.count)))
            yield Chunk(_generated(game, given), given[1] if game.spec.classes else None)


def _generated(game: GAN | GaussianGAN, given: list[Tensor]) -> Tensor:
    try:
        return generated(game, *given).cpu()
    except (RuntimeError, ValueError) as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"The generator fails on a batch of {len(given[0])} in eval mode: {error}. To be "
            "sampled, it must take any batch size."
        ) from error
