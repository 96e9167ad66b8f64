"""Notices data whose values are far from the scale that networks start at."""

import torch

from hamgan.sources.source import Source, spread
from hamgan.support.errors import warn
from hamgan.support.randomness import seeded

_SAMPLES_READ = 16
_LARGE, _SMALL = 20.0, 0.005  # root mean squares


def check_scale(source: Source) -> None:
    """Only arrays and Datasets are taken as they are; the other sources scale themselves."""
    parts = {"samples": source.spec, "conditions": source.spec.condition}
    unscaled = [name for name, spec in parts.items() if spec and not (spec.bounded or spec.columns)]
    if not unscaled or source.spec.modes:
        return
    with seeded(0):
        taken = source.take(torch.tensor(spread(len(source), _SAMPLES_READ)))
    for (name, spec), values in zip(parts.items(), taken, strict=True):
        if name not in unscaled or spec is None or values is None:
            continue
        squares = values.double().square()
        # One large column spoils a row, where one bright pixel does not spoil a picture.
        size = float((squares.mean(0).max() if len(spec.shape) == 1 else squares.mean()).sqrt())
        if size > _LARGE or 0 < size < _SMALL:
            low, high = float(values.min()), float(values.max())
            fix = (
                "Store the images as uint8, or scale them to [-1, 1], as in x / 127.5 - 1"
                if len(spec.shape) > 1 and low >= 0 and 1 < high <= 255
                else "Standardise them first, as in (x - x.mean(0)) / x.std(0), or give a table "
                "as a .csv file, which is scaled for you"
            )
            warn(
                f"The {name} hold values from {low:.3g} to {high:.3g}, far from the unit scale "
                f"that a GAN can learn, and are not scaled. {fix}."
            )
