"""Notices data whose values are far from the scale that networks start at."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from hamgan.sources.source import spread
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import range_of, with_range
from hamgan.support.errors import InputError, warn
from hamgan.support.randomness import seeded

_SAMPLES_READ = 16
_LARGE, _SMALL = 20.0, 0.005  # root mean squares
_NARROW = 1 / 8  # of a type's range


def with_given_range(spec: DataSpec, given: Sequence[float], option: str) -> DataSpec:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not (is_pair and -math.inf < given[0] < given[1] < math.inf):
        raise InputError(f"--data.{option} must be [lowest, highest]; got {given!r}.")
    if spec.columns or spec.modes or len(spec.offset) > 1 or len(spec.scale) > 1:
        raise InputError(f"--data.{option} does not apply to data that is scaled for you.")
    return with_range(spec, *given)


def check_scale(
    spec: DataSpec, size: int, take: Callable[[Tensor], tuple[Tensor, Tensor | None]]
) -> None:
    """Tables and mixtures scale themselves. All else is taken as it is, or by its type's range."""
    if spec.modes or (spec.columns and spec.condition is None):
        return
    indices = torch.tensor(spread(size, _SAMPLES_READ))

    def read(part: int, count: int) -> Tensor:
        with seeded(0):
            return cast(Tensor, take(indices[:count])[part])

    parts = [("samples", "value_range", spec), ("conditions", "condition_range", spec.condition)]
    for part, (name, option, own) in enumerate(parts):
        if own is None or own.columns:
            continue
        if not own.bounded:
            _warn_if_far(read(part, _SAMPLES_READ), own, name, option)
        # One photo is enough to tell, and each takes long to decode.
        elif _is_narrow(read(part, 1), own) and _is_narrow(
            values := read(part, _SAMPLES_READ), own
        ):
            _warn_if_squashed(values, own, name, option)


def _units(values: Tensor, spec: DataSpec) -> Tensor:
    """White is left out: in a label map it marks the pixels to ignore."""
    return (values[values < 1].double() * spec.scale[0] + spec.offset[0]).round()


def _is_narrow(values: Tensor, spec: DataSpec) -> bool:
    black, white = range_of(spec)
    is_of_a_type = white - black in (255, 65535)
    return is_of_a_type and bool((_units(values, spec).abs() < _NARROW * (white - black)).all())


def _warn_if_squashed(values: Tensor, spec: DataSpec, name: str, option: str) -> None:
    units = _units(values, spec)
    if units.numel() and (low := int(units.min())) < (high := int(units.max())):
        black, white = range_of(spec)
        # Other samples may reach further, so the advice is rounded up to whole bits.
        wanted = -(2 ** (-low - 1).bit_length()) if low < 0 else 0, 2 ** high.bit_length() - 1
        warn(
            f"The {name} hold values from {low} to {high}, of the {black:.0f} to {white:.0f} that "
            "their type has, so training can hardly tell them apart. Give their true range, as in "
            f'--data.{option} "[{wanted[0]},{wanted[1]}]".'
        )


def _warn_if_far(values: Tensor, spec: DataSpec, name: str, option: str) -> None:
    squares = values.double().square()
    # One large column spoils a row, where one bright pixel does not spoil a picture.
    size = float((squares.mean(0).max() if len(spec.shape) == 1 else squares.mean()).sqrt())
    if size > _LARGE or 0 < size < _SMALL:
        low, high = float(values.min()), float(values.max())
        fix = f"Give their range as --data.{option}"
        if len(spec.shape) > 1 and low >= 0 and 1 < high <= 255:
            fix += ", store the images as uint8, or scale them to [-1, 1], as in x / 127.5 - 1"
        elif not spec.image:
            fix = (
                "Standardise them first, as in (x - x.mean(0)) / x.std(0), or give a table as a "
                ".csv file, which is scaled for you"
            )
        warn(
            f"The {name} hold values from {low:.3g} to {high:.3g}, far from the unit scale that a "
            f"GAN can learn, and are not scaled. {fix}."
        )
