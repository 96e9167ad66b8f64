"""What a generator is given for each sample: the user's latents and conditions, or drawn ones."""

import math
import re
from collections.abc import Sized
from os import PathLike
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hamgan.gan.generating import latent_rows
from hamgan.sampling.generator import to_training_units
from hamgan.sampling.protocols import DEFAULT_COUNT, Given, SampleRequest
from hamgan.sources.image_folder import Pictures
from hamgan.sources.labels import listed
from hamgan.sources.pairs import read_conditions
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import as_tensor, check_finite
from hamgan.support.errors import InputError, check_count, warn
from hamgan.support.randomness import derive_seed


class SampleInputs:
    """Checks a request against the data's spec, and serves its latents and conditions by row.

    Attributes:
        count: How many samples it asks for.
        key: The seed of the latents, and of any noise of the generator's own.
        names: The files that the conditions came from, if there is one for each sample.
    """

    def __init__(self, spec: DataSpec, shape: tuple[int, ...], request: SampleRequest) -> None:
        count, latents, condition = request.count, request.latents, request.condition
        check_count("count", count)
        check_count("seed", request.seed, least=0)
        self.key, self._shape = derive_seed(request.seed, "samples"), shape
        self._latents = None if latents is None else _latents(latents, shape)
        self._second = _labels_or_conditions(spec, request.label, condition)
        self.count = _count(count, self._latents, None if condition is None else self._second)
        names = self._second.names if isinstance(self._second, Pictures) else []
        self.names = names if len(names) == self.count else []

    def take(self, rows: NDArray[np.int64]) -> list[Tensor]:
        """Return the arguments of `generate` for these rows."""
        given = self._latents
        latents = latent_rows(self.key, rows, self._shape) if given is None else given[rows]
        if self._second is None:
            return [latents]
        indices = torch.from_numpy(rows % len(self._second))
        if isinstance(self._second, Pictures):  # read as they are needed
            return [latents, self._second.take(indices)[0]]
        return [latents, self._second[indices]]


def stored_shape(spec: DataSpec) -> tuple[int, ...]:
    """Return the shape of one sample, as the data itself lays it out."""
    return tuple(spec.to_data_units(torch.zeros(1, *spec.shape)).shape[1:])


def _count(count: int, latents: Tensor | None, conditions: Sized | None) -> int:
    sizes = {} if count is DEFAULT_COUNT else {"count": count}
    if latents is not None:
        sizes["latents"] = len(latents)
    if conditions is not None and (len(conditions) > 1 or not sizes):
        sizes["condition"] = len(conditions)
    if len(set(sizes.values())) > 1:
        asked = ", and ".join(f"{name} for {size:,}" for name, size in sizes.items())
        raise InputError(f"Samples are asked for in different numbers: {asked}. Make them agree.")
    return next(iter(sizes.values()), int(count))


def _latents(given: Given, shape: tuple[int, ...]) -> Tensor:
    values = _numbers(given, "latents")
    if values.shape[1:] not in (shape, (math.prod(shape),)):
        raise InputError(
            f"latents has the shape {tuple(values.shape)}, but this generator's is "
            f"{_batch_of(shape)}. Give a row for each sample."
        )
    return values.double().reshape(-1, *shape)


def _labels_or_conditions(
    spec: DataSpec, label: str | int | None, condition: Given | None
) -> Tensor | Pictures | None:
    """Return the second argument of `generate`. Its rows repeat if there are more samples."""
    if label is not None and condition is not None:
        raise InputError("label and condition both choose what to generate. Give one.")
    if spec.condition is not None and label is None:
        return _conditions(spec.condition, condition)
    if label is None and condition is None:
        return torch.arange(len(spec.classes)) if spec.classes else None
    if not spec.classes:
        raise InputError(
            f"This GAN has no classes. Leave out the {'condition' if label is None else 'label'}, "
            "or train with --data.conditional true."
        )
    return _labels(spec, [str(label)] if condition is None else condition)


def _labels(spec: DataSpec, given: Given) -> Tensor:
    if isinstance(given, str | PathLike):
        given = [given] if given in spec.classes else _array_file(given, "condition")
    values = np.atleast_1d(np.asarray(given.cpu() if isinstance(given, Tensor) else given))
    if values.ndim == 1 and len(values):
        if values.dtype.kind == "U":
            names = [normalize("NFC", n) if n not in spec.classes else n for n in values.tolist()]
            if unknown := [name for name in names if name not in spec.classes]:
                raise InputError(
                    f"There is no class {unknown[0]}. Choose one of {listed(spec.classes)}."
                )
            return torch.tensor([spec.classes.index(name) for name in names])
        if values.dtype.kind in "iu" and (labels := _by_number(spec.classes, values.tolist())):
            return torch.tensor(labels)
    raise InputError(
        "For this GAN, condition must be a list of class names, or of whole numbers from 0 to "
        f"{len(spec.classes) - 1}. Its classes are {listed(spec.classes)}."
    )


def _by_number(classes: tuple[str, ...], numbers: list[int]) -> list[int] | None:
    """Numbers name the classes that are called so. Where they cannot, they count the classes."""
    named = {int(name): k for k, name in enumerate(classes) if re.fullmatch(r"-?\d+", name)}
    if set(numbers) <= named.keys():
        return [named[number] for number in numbers]
    if not 0 <= min(numbers) <= max(numbers) < len(classes):
        return None
    if any(number != label and 0 <= number < len(classes) for number, label in named.items()):
        other = next(number for number in numbers if number not in named)
        warn(
            f"No class is called {other}, so the conditions are taken for indices, from 0, into "
            f"{listed(classes)}. To be sure, give the classes' names."
        )
    return numbers


def _conditions(spec: DataSpec, given: Given | None) -> Tensor | Pictures:
    if given is None:
        raise InputError(
            "This GAN was trained on pairs, so each sample needs a condition. Give a folder of "
            "images or an .npy file as --condition, or a tensor as condition=."
        )
    if isinstance(given, str | PathLike) and Path(given).suffix.lower() != ".npy":
        return read_conditions(given, spec)
    values = _numbers(given, "condition")
    if values.shape[1:] != (stored := stored_shape(spec)):
        raise InputError(
            f"condition has the shape {tuple(values.shape)}, but this GAN's conditions have "
            f"{_batch_of(stored)}. Give a row for each sample, laid out as in training."
        )
    scaled = to_training_units(spec, values)
    return scaled.clamp(-1, 1) if spec.bounded else scaled  # as in training


def _numbers(given: Given, name: str) -> Tensor:
    values = as_tensor(
        _array_file(given, name) if isinstance(given, str | PathLike) else given, name
    )
    if values.ndim == 0 or len(values) == 0:
        raise InputError(f"{name} has no rows. Give one for each sample.")
    check_finite(values, range(len(values)), name)
    return values


def _array_file(path: str | PathLike[str], name: str) -> NDArray[Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {name} from {path}: {error}. Give an .npy file, as numpy.save writes."
        ) from error


def _batch_of(shape: tuple[int, ...]) -> str:
    return f"({', '.join(['N', *map(str, shape)])})"
