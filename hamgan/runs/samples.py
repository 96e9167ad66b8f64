"""Draws samples from a trained GAN, or from its checkpoint alone."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.data.spec import DataSpec
from hamgan.games.base import Game
from hamgan.games.gan import GAN, copy_of
from hamgan.games.gaussian import GaussianGAN
from hamgan.runs.builder import Parser, build
from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.runs.resume import stored_config
from hamgan.runs.sample_files import check_sample_file, write_samples
from hamgan.support.errors import InputError, check_count
from hamgan.support.limits import check_generated
from hamgan.support.randomness import derive_seed, normal_rows, seeded

_CHUNK = 256  # samples in the generator at once


def sample(
    model: str | PathLike[str] | GAN | GaussianGAN,
    count: int = 100,
    *,
    seed: int = 0,
    label: str | int | None = None,
    generator: nn.Module | None = None,
    out: str | PathLike[str] | None = None,
) -> Tensor:
    """Generated samples in the data's own units and shape, as float64 on the CPU.

    They come from the generator's moving average, where the GAN keeps one.

    Args:
        model: A trained GAN or GaussianGAN, or the path of a checkpoint of one.
        count: How many.
        seed: The same seed gives the same samples.
        label: The name of the class to generate. By default the classes take turns, in order.
        generator: For a checkpoint saved from Python, which holds no config: a generator of the
            same architecture, or the GAN. A copy of it is given the weights.
        out: Also write them to this .npy, .npz, .csv or .png file.
    """
    check_count("count", count)
    check_count("seed", seed, least=0)
    game = _restored(Path(model), generator) if isinstance(model, str | PathLike) else model
    if not isinstance(game, GAN | GaussianGAN) or not hasattr(game, "spec"):
        raise InputError("Samples come from a GAN that has been fitted, or from its checkpoint.")
    if generator is not None and game is model:
        raise InputError("A GAN has its own generator. Give `generator` only with a checkpoint.")
    spec = game.spec
    check_generated(count * max(int(np.prod(spec.shape)), game.latent_dim), "count")
    if out is not None:
        check_sample_file(Path(out), spec, count)
    labels = _labels(spec, count, label)
    samples = _generated(game, count, labels, derive_seed(seed, "samples"))
    if out is not None:
        write_samples(Path(out), spec, samples, labels)
    return spec.to_data_units(samples)


def _labels(spec: DataSpec, count: int, label: str | int | None) -> Tensor | None:
    if label is None:
        return torch.arange(count) % len(spec.classes) if spec.classes else None
    if not spec.classes:
        raise InputError(
            "This GAN has no classes. Leave out the label, or train with --data.conditional true."
        )
    if str(label) not in spec.classes:
        names = ", ".join(spec.classes[:20]) + (", …" if len(spec.classes) > 20 else "")
        raise InputError(f"There is no class {label}. Choose one of {names}.")
    return torch.full((count,), spec.classes.index(str(label)))


def _generated(game: GAN | GaussianGAN, count: int, labels: Tensor | None, key: int) -> Tensor:
    chunks = []
    with seeded(key):  # for a generator that adds noise of its own
        for start in range(0, count, _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, count))
            own_labels = [] if labels is None else [labels[rows]]
            chunks.append(game.generate(normal_rows(key, rows, game.latent_dim), *own_labels).cpu())
    return torch.cat(chunks)


def _restored(path: Path, generator: nn.Module | None) -> GAN | GaussianGAN:
    checkpoint = read_checkpoint(path.expanduser())
    part, weights = checkpoint["hamgan"], checkpoint["state_dict"]
    if "spec" not in part:
        raise InputError(f"{path} is the checkpoint of a game that is no GAN: it has no samples.")
    spec = DataSpec(**part["spec"])
    if "generator" in weights:  # μ and σ, where a network would have many keys
        gaussian = GaussianGAN()
        gaussian.spec, gaussian.generator = spec, nn.Parameter(weights["generator"])
        return gaussian
    if generator is None:
        gan = _configured(part, path)
    else:
        copied = copy_of(generator)
        gan = copied if isinstance(copied, GAN) else GAN(copied, nn.Identity())
    gan.ema_decay = gan.average = None  # the generator is given the average's weights instead
    gan.build(spec, part["latent_dim"])
    _load(gan.generator, _below("average.", weights) or _below("generator.", weights))
    return gan


def _configured(part: dict[str, Any], path: Path) -> GAN:
    if "config" not in part:
        raise InputError(
            f"{path} was saved from Python, and holds no config to build its generator from. "
            "Sample in Python: hamgan.sample(path, generator=YourGenerator())."
        )
    # The model alone, so that neither the data nor its class need be there.
    config = stored_config({"hamgan": part | {"config": {"model": part["config"]["model"]}}})
    parser = Parser()
    parser.add_lightning_class_args(Game, "model", subclass_mode=True)
    return build(parser, parser.parse_object(config))["model"]


def _below(prefix: str, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): w for key, w in weights.items() if key.startswith(prefix)}


def _load(network: nn.Module, weights: dict[str, Tensor]) -> None:
    if any(weight.dtype == torch.float64 for weight in weights.values()):
        network.double()
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(
            "The checkpoint's weights do not fit the generator. Give it the architecture that it "
            f"was trained with. {' '.join(str(error).split())[:400]}"
        ) from error
