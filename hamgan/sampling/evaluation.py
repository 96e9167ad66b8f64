"""Scores a trained game's samples against real ones: `hamgan evaluate`."""

import json
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import singledispatch
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hamgan import metrics
from hamgan.games.base import Game
from hamgan.gan.generating import Mode, evaluating
from hamgan.gan.real_samples import RandomProjection, evenly_spaced, prepare_features
from hamgan.monitors.measures import LARGE_SAMPLE
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.sampling.protocols import ReportRequest, Sampler, SampleRequest
from hamgan.sampling.real_data import RealData, real_data, with_fingerprint
from hamgan.sampling.restoring import Model, restored_game, trained_game
from hamgan.sampling.samples import TensorSampler, sampler_with
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count, is_out_of_memory, warn
from hamgan.support.files import as_path, write_text
from hamgan.support.limits import check_generated
from hamgan.support.progress import progress_bar
from hamgan.support.randomness import derive_seed, seeded, stream

EVALUATION_FORMAT = 1
_FEWEST_WITH_NEIGHBOURS = 4
_EXAMPLES = 16  # real images, from which black and white are inferred
_AT_ONCE = 32  # samples in the feature extractor

Features = str | PathLike[str] | nn.Module | None


@dataclass(frozen=True)
class EvaluationRequest:
    """The arguments of `evaluate`. `data` says where the real samples are, as for a report."""

    sampler: Sampler
    data: ReportRequest
    count: int
    features: Features
    device: torch.device
    value_range: list[float] | None
    image_size: int | None


@dataclass
class Comparison:
    """A row of features for each real and each generated sample, and words for what they are."""

    real: Tensor
    fake: Tensor
    features: str
    available: int
    is_training_data: bool
    own_scores: dict[str, float] = field(default_factory=dict)


def evaluate(
    model: Model,
    features: Features = None,
    count: int = 10_000,
    *,
    source: object = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    generator: nn.Module | None = None,
    device: str | None = None,
    value_range: list[float] | None = None,
    truncation: float = 1.0,
    mode: Mode | None = None,
    image_size: int | None = None,
) -> dict[str, Any]:
    """Return the Fréchet distance, the KID, precision and recall, and what was compared.

    The figures are under "frechet", "kid", "precision" and "recall". Only features are kept in
    memory, not samples.

    Args:
        model: The path of a checkpoint, or a fitted game.
        features: A model's name on the Hugging Face hub or its folder, the .pth file of the FID's
            Inception network, or a module that takes samples as training sees them. By default,
            `LearnedFeatures` for images, and otherwise the samples' own values.
        count: The number of generated samples, and of real ones at most.
        source: The real data. By default the training data, where the checkpoint's config says.
        seed: Fixes the samples, and the choice of real ones.
        out: Also write the result to this .json file.
        generator: As for `sample`.
        device: Where the networks run. By default a CUDA device, if there is one.
        value_range: Black and white for a pretrained model, if the images are floats. By default
            they are inferred.
        truncation: As for `sample`.
        mode: As for `sample`.
        image_size: As for `HubFeatures`, where `features` names a model.
    """
    check_count("count", count, least=_FEWEST_WITH_NEIGHBOURS)
    check_count("seed", seed, least=0)
    path = None if out is None else as_path(out)
    if path is not None and (path.suffix.lower() != ".json" or path.is_dir()):
        raise InputError(f"Cannot write the figures to {out}. Name a .json file.")
    is_hub_model = isinstance(features, str | PathLike) and Path(features).suffix != ".pth"
    if image_size is not None and not is_hub_model:
        raise InputError(
            "--image_size is the size that a model from the hub sees. Name one with --features."
        )
    where = _device(device)
    if isinstance(model, str | PathLike):
        checkpoint = read_checkpoint(as_path(model))
        name, step = str(model), checkpoint.get("global_step", 0)
        saved, game = with_fingerprint(checkpoint), restored_game(checkpoint, generator).to(where)
    else:
        game = trained_game(model, generator)
        name, step, saved = type(game).__name__, game.global_step, {}
    sampler, data = sampler_with(game, truncation, mode), ReportRequest(saved, source, seed=seed)
    request = EvaluationRequest(sampler, data, count, features, where, value_range, image_size)
    found = comparison_for(game, request)
    result = {
        "format": EVALUATION_FORMAT,
        "model": name,
        "step": step,
        "seed": seed,
        "truncation": truncation,
        "mode": mode,
        "features": found.features,
        "source": _name_of(source, saved),
        "is_training_data": found.is_training_data,
        "generated_count": len(found.fake),
        "real_count": len(found.real),
        "source_count": found.available,
    }
    result |= _scores(found.real, found.fake) | found.own_scores
    if path is not None:
        write_text(path, json.dumps(result, indent=2) + "\n")
    return result


@singledispatch
def comparison_for(game: Game, request: EvaluationRequest) -> Comparison:
    """Return the features of both sides. A game whose samples are no tensors registers its own."""
    sampler, seed = request.sampler, request.data.seed
    if not isinstance(sampler, TensorSampler):
        warn(f"What is scored is the output of generate, without {type(sampler).__name__}.")
        sampler = TensorSampler(game)
    spec = sampler.spec
    module, name = _extractor(spec, request)
    try:
        real = real_data(spec, request.data.saved, request.data.source)
    except InputError as error:
        if request.data.source is not None:
            raise
        raise InputError(f"{error} Name the real data with --source.") from error
    size = real.data.size
    if size < 2:
        raise InputError("The data has one sample, and distances need two or more.")
    chosen = np.sort(stream(seed, "evaluate").permutation(size)[: request.count])
    labels: list[Tensor] = []

    def real_samples() -> Iterator[Tensor]:
        for samples, *second in real.batches(chosen):
            labels.extend(second if real.data.spec.classes else [])
            yield samples

    with seeded(0, request.device), evaluating(module):
        examples = real.take(chosen[evenly_spaced(_EXAMPLES, len(chosen)).numpy()])[0]
        prepare_features(module, real.data, examples)
        extract = _extracting(module, spec, request.device)
        width = extract(examples[:2]).shape[1]
        check_generated(request.count * width, "--count")
        real_rows = _collected(extract, real_samples(), len(chosen), "Real")
        with closing(_generated(sampler, real, chosen, labels, request)) as samples:
            fake_rows = _collected(extract, samples, request.count, "Generated")
    return Comparison(real_rows, fake_rows, name.format(f"{width:,}"), size, real.is_training_data)


def _extractor(spec: DataSpec, request: EvaluationRequest) -> tuple[nn.Module, str]:
    """Return the module, and its description with {} for the number of its features."""
    given = request.features
    if isinstance(given, str | PathLike):
        if not spec.image:
            raise InputError(
                f"{given} takes images, but these samples have the shape {spec.shape}. Leave "
                "--features out, to compare their values."
            )
        if Path(given).suffix == ".pth":
            given = metrics.InceptionFeatures(str(given), request.value_range)
        else:
            given = metrics.HubFeatures(str(given), request.value_range, request.image_size)
    if given is not None:
        name = type(given).__name__
        if isinstance(given, metrics.HubFeatures):
            name = given.model + (f" at {given.image_size} pixels" if given.image_size else "")
        return given, "the {} features of " + name.replace("{", "{{").replace("}", "}}")
    if spec.image:
        return metrics.LearnedFeatures(), "{} features that were learned from the real images"
    if math.prod(spec.shape) > LARGE_SAMPLE and not spec.columns:
        return RandomProjection(spec.shape), "a random projection of their values to {}"
    return nn.Identity(), "their {} values, in training's units"


def _extracting(
    module: nn.Module, spec: DataSpec, device: torch.device
) -> Callable[[Tensor], Tensor]:
    parameter = next(module.to(device).parameters(), None)

    def extract(samples: Tensor) -> Tensor:
        if samples[0].numel() != math.prod(spec.shape):
            raise InputError(
                f"Generated samples have the shape {tuple(samples.shape[1:])}, and real ones "
                f"{spec.shape}, so they cannot be compared."
            )
        samples = samples.reshape(-1, *spec.shape)
        if isinstance(module, nn.Identity):
            return samples.flatten(1).double()
        dtype = torch.float32 if parameter is None else parameter.dtype
        try:
            return module(samples.to(device, dtype, copy=True)).reshape(len(samples), -1).cpu()
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"The feature extractor failed on samples of the shape {spec.shape}: {error}"
            ) from error

    return extract


def _generated(
    sampler: TensorSampler,
    real: RealData,
    chosen: NDArray[np.int64],
    labels: list[Tensor],
    request: EvaluationRequest,
) -> Generator[Tensor, None, None]:
    """Yield samples with the real ones' conditions, or with their shares of the classes."""
    spec, count, seed = real.spec, request.count, request.data.seed
    partners = stream(seed, "partners").permutation(evenly_spaced(count, len(chosen)).numpy())
    wanted: Iterable[SampleRequest] = [SampleRequest(count, seed)]
    if (paired := spec.condition) is not None:
        wanted = (
            SampleRequest(seed=derive_seed(seed, "pairs", k), condition=paired.to_data_units(given))
            for k, (_, given) in enumerate(real.batches(chosen[partners]))
        )
    elif labels and set(classes := real.data.spec.classes) <= set(spec.classes):
        names = [classes[label] for label in torch.cat(labels)[partners].tolist()]
        wanted = [SampleRequest(count, seed, condition=names)]
    for each in wanted:
        with closing(sampler.chunks(each)) as chunks:  # A failure must also end eval mode.
            yield from (chunk.samples for chunk in chunks)


def _collected(
    extract: Callable[[Tensor], Tensor], batches: Iterable[Tensor], count: int, side: str
) -> Tensor:
    rows, done = torch.empty(0), 0
    with progress_bar(total=count, desc=f"{side} samples", unit="sample", delay=1) as bar:
        for part in (part for batch in batches for part in batch.split(_AT_ONCE)):
            found = extract(part)
            if not found.isfinite().all():
                raise InputError(
                    f"{side} samples, or their features, are not finite, so they have no score. "
                    "If the run diverged, give an earlier checkpoint, such as best.ckpt."
                )
            if not done:  # Joining the batches afterwards would take twice the memory.
                rows = found.new_empty(count, found.shape[1])
            rows[done : done + len(found)] = found
            done += len(found)
            bar.update(len(found))
    return rows


def _scores(real: Tensor, fake: Tensor) -> dict[str, float]:
    scores = {
        "frechet": metrics.FrechetDistance().of(real, fake),
        "kid": metrics.KernelDistance().of(real, fake),
    }
    if len(real) >= _FEWEST_WITH_NEIGHBOURS:
        scores |= metrics.PrecisionRecall().of(real, fake)
    return {name: float(score) for name, score in scores.items()}


def _name_of(source: object, saved: dict[str, Any]) -> str:
    if source is None:
        source = saved["config"]["data"].get("init_args", {}).get("source")
        return str(source.get("class_path") if isinstance(source, dict) else source)
    return str(source) if isinstance(source, str | PathLike) else f"a {type(source).__name__}"


def _device(name: str | None) -> torch.device:
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"There is no device {name} here. Give one such as cpu, cuda:1 or mps."
        ) from error
