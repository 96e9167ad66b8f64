"""Draws samples from a trained game, or from its checkpoint alone."""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import singledispatch
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.games.base import Game
from hamgan.gan.generating import Mode, evaluating
from hamgan.sampling.checks import check_truncation_works, warn_if_modes_differ
from hamgan.sampling.files import Chunk, write_chunks
from hamgan.sampling.folders import names_a_folder, write_images
from hamgan.sampling.generator import TrainedGenerator
from hamgan.sampling.inputs import SampleInputs, stored_shape
from hamgan.sampling.protocols import DEFAULT_COUNT, Given, ReportRequest, Sampler, SampleRequest
from hamgan.sampling.report.pictures import picture_section
from hamgan.sampling.restoring import Model, trained_game
from hamgan.sampling.truncation import check_truncation
from hamgan.support.errors import InputError, is_out_of_memory
from hamgan.support.limits import check_generated
from hamgan.support.randomness import seeded

_CHUNK, _CHUNK_VALUES = 256, 256 * 3 * 64**2  # the most that the generator makes at once


def sample(
    model: Model,
    count: int = DEFAULT_COUNT,
    *,
    seed: int = 0,
    label: str | int | None = None,
    generator: nn.Module | None = None,
    out: str | PathLike[str] | None = None,
    latents: Given | None = None,
    condition: Given | None = None,
    value_range: Sequence[float] | None = None,
    truncation: float = 1.0,
    mode: Mode | None = None,
) -> Tensor:
    """Generate samples in the data's own units and shape, as float64 on the CPU.

    They come from the generator's moving average, where a GAN keeps one.

    Args:
        model: A fitted game that has `generate`, such as a GAN, or the path of its checkpoint.
        count: How many samples to make, unless `latents` or `condition` tells.
        seed: The same seed gives the same samples.
        label: The name of the class to generate. By default the classes take turns, in order.
        generator: For a checkpoint saved from Python, which holds no config: a generator of the
            same architecture, or the whole game. A copy of it is given the weights.
        out: Also write them to this .npy, .npz, .csv or .png file. Or a new folder, for one image
            a file: those are not kept in memory, so the tensor that is returned has no rows.
        latents: One for each sample, as a tensor, an array or an .npy file.
        condition: One for each sample, or one for all. For pairs, a tensor, an array or an .npy
            file in their own units, or a folder of images. For classes, their names. Numbers
            name the classes that are called so, and are otherwise indices.
        value_range: Black and white in a folder's images, if the data was floats.
        truncation: From 0 to 1. Below 1, samples are more typical and less varied.
        mode: "train" keeps batch statistics and dropout on, in batches like training's. By default
            it is the GAN's `sample_mode`, or else "eval", with a warning where that differs much.
    """
    request = SampleRequest(count, seed, label, out, latents, condition, value_range)
    return sampler_with(trained_game(model, generator), truncation, mode).sample(request)


def load_generator(
    path: Model,
    generator: nn.Module | None = None,
    truncation: float = 1.0,
    mode: Mode | None = None,
) -> nn.Module:
    """Return a module in eval mode, from latents (and labels or conditions) to `sample`'s samples.

    Labels are indices into its `spec.classes`, conditions are in their data's own units, and a
    latent has its `latent_shape`.

    Args:
        path: The checkpoint of a game that has `generate`, or the fitted game, which is copied.
        generator: As for `sample`.
        truncation: As for `sample`.
        mode: As for `sample`.
    """
    game = trained_game(path, generator, copy=True)
    return sampler_with(game, truncation, mode).module().eval().requires_grad_(False)


@singledispatch
def sampler_for(game: Game) -> Sampler:
    """Return the game's `Sampler`. `sampler_for.register(YourGame, YourSampler)` adds another.

    Args:
        game: A trained game.
    """
    return TensorSampler(game)


def sampler_with(game: Game, truncation: float = 1.0, mode: Mode | None = None) -> Sampler:
    """Return the game's `Sampler`, set to this truncation and mode."""
    check_truncation(truncation)
    sampler = sampler_for(game)
    if truncation == 1 and mode is None:
        return sampler
    if not isinstance(sampler, TensorSampler):
        raise InputError(
            f"{'mode' if truncation == 1 else 'truncation'} is not for a table's rows, which must "
            "keep the data's distribution, nor for a sampler of your own. Leave it out."
        )
    sampler.generator = TrainedGenerator(game, truncation, mode)
    if truncation != 1:
        check_truncation_works(sampler.generator)
    return sampler


class TensorSampler:
    """The default sampler, which takes what `generate` gives for the samples."""

    def __init__(self, game: Game) -> None:
        self.generator = TrainedGenerator(game)
        self.spec = self.generator.spec
        self._has_compared_modes = False

    def sample(self, request: SampleRequest) -> Tensor:
        spec, out = self.spec, request.out
        if request.value_range is not None or (out is not None and names_a_folder(out)):
            self.write(request)
            return spec.to_data_units(torch.empty(0, *spec.shape))
        inputs = self._inputs(request)
        widest = max(math.prod(spec.shape), math.prod(self.generator.latent_shape))
        check_generated(inputs.count * widest, "count")
        chunks = list(self._chunks(inputs))
        if out is not None:
            write_chunks(Path(out), spec, inputs.count, chunks)
        return spec.to_data_units(torch.cat([chunk.samples for chunk in chunks]))

    def write(self, request: SampleRequest) -> str:
        """Write a file or a folder, with one chunk in memory at a time."""
        spec, out, inputs = self.spec, request.out, self._inputs(request)
        path = Path(out or "").expanduser()
        with closing(self._chunks(inputs)) as chunks:  # a failed write must also end eval mode
            if out is not None and names_a_folder(out):
                write_images(path, spec, inputs.count, chunks, inputs.names, request.value_range)
            elif request.value_range is not None:
                raise InputError("value_range is for a folder of images. Name one as out.")
            else:
                write_chunks(path, spec, inputs.count, chunks)
        return f"Wrote {inputs.count:,} samples of the shape {stored_shape(spec)} to {out}."

    def chunks(self, request: SampleRequest) -> Generator[Chunk, None, None]:
        """Yield the samples as training sees them, a few at a time."""
        return self._chunks(self._inputs(request))

    def module(self) -> nn.Module:
        self._compare_modes()
        return self.generator

    def report(self, request: ReportRequest) -> str:
        return picture_section(self.spec, self.chunks, request)

    def suggested_options(self) -> str:
        spec = self.spec
        if spec.condition is not None:
            given = "INPUTS/" if spec.condition.image else "INPUTS.npy"
            return f"--condition {given} --out samples.{'png' if spec.image else 'npy'}"
        if spec.image:
            return "--out samples.png"
        return f"--count 1000 --out samples.{'csv' if len(spec.shape) == 1 else 'npy'}"

    def _inputs(self, request: SampleRequest) -> SampleInputs:
        if request.where:
            raise InputError(
                "--where fixes a table's columns, and this is no TableGAN's checkpoint. Train "
                "with --config table, or choose a class with --label."
            )
        return SampleInputs(self.spec, self.generator.latent_shape, request)

    def _compare_modes(self, inputs: SampleInputs | None = None) -> None:
        if self._has_compared_modes:
            return
        self._has_compared_modes = True
        if inputs is None or self.spec.condition is None:
            warn_if_modes_differ(self.generator)
        else:
            warn_if_modes_differ(
                self.generator, lambda n: inputs.take(np.arange(min(n, inputs.count)))
            )

    def _chunks(self, inputs: SampleInputs) -> Generator[Chunk, None, None]:
        device = next(self.generator.parameters()).device
        size = max(1, min(_CHUNK, _CHUNK_VALUES // math.prod(self.spec.shape)))
        if (mode := self.generator.mode or "eval") == "train":  # whole batches
            size = math.ceil(size / self.generator.batch_size) * self.generator.batch_size
        self._compare_modes(inputs)
        with seeded(inputs.key, device), evaluating(self.generator):  # it may add noise of its own
            for start in range(0, inputs.count, size):
                given = inputs.take(np.arange(start, min(start + size, inputs.count)))
                try:
                    samples = self.generator.generate(*given).cpu()
                except (RuntimeError, ValueError, TypeError, AttributeError) as error:
                    if isinstance(error, InputError) or is_out_of_memory(error):
                        raise
                    raise InputError(
                        f"The generator fails on a batch of {len(given[0])} in {mode} mode: "
                        f"{error}. generate must take latents, and any labels or conditions, of "
                        "any batch size, and need no trainer."
                    ) from error
                yield Chunk(samples, given[1] if self.spec.classes else None)
