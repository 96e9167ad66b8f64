"""Differentiable augmentation, after Zhao et al., "Differentiable Augmentation", 2020.

Each function takes images of (batch, channels, height, width) and, for each of them, a row of
numbers that are uniform in [0, 1).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hamgan.support.errors import InputError, check_choice


def flip(images: Tensor, draw: Tensor) -> Tensor:
    """Mirrors half of the images, left to right."""
    return torch.where(draw[:, 0, None, None, None] < 0.5, images.flip(3), images)


def translation(images: Tensor, draw: Tensor) -> Tensor:
    """Shifts by whole pixels, up to an eighth of each side, and fills with 0."""
    for axis in 2, 3:
        side = images.shape[axis]
        most = (side + 4) // 8
        shifts = (draw[:, axis - 2, None] * (2 * most + 1)).long() - most
        places = (torch.arange(side, device=images.device) + shifts)[:, None, :, None]
        places = places.movedim(2, axis)
        inside = places.clamp(0, side - 1)
        images = images.gather(axis, inside.expand_as(images)) * (inside == places)
    return images


def colour(images: Tensor, draw: Tensor) -> Tensor:
    """Changes brightness by up to ±0.5, saturation by 0 to 2 times, and contrast by 0.5 to 1.5."""
    if images.shape[1] == 4:  # alpha is no colour
        return torch.cat([colour(images[:, :3], draw), images[:, 3:]], 1)
    brightness, saturation, contrast = draw.T[:, :, None, None, None]
    images = images + (brightness - 0.5)
    images = images.mean(1, keepdim=True).lerp(images, 2 * saturation)
    return images.mean((1, 2, 3), keepdim=True).lerp(images, contrast + 0.5)


def cutout(images: Tensor, draw: Tensor) -> Tensor:
    """Sets a rectangle with half of each side to 0. It may reach over the edge."""
    spans = []
    for k, side in enumerate(images.shape[2:]):
        starts = (draw[:, k, None] * (side + 1)).long() - (side + 2) // 4
        places = torch.arange(side, device=images.device) - starts
        spans.append((places >= 0) & (places < side // 2))
    return images.masked_fill(spans[0][:, None, :, None] & spans[1][:, None, None, :], 0)


AUGMENTATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "flip": flip,
    "translation": translation,
    "colour": colour,
    "cutout": cutout,
}


class Augmentation:
    """Changes samples at random, and a condition that is an image in the same way as its sample."""

    def __init__(self, augment: str | Sequence[str] | nn.Module) -> None:
        self.module = augment if callable(augment) else None
        names = augment.split(",") if isinstance(augment, str) else augment
        if self.module is None and not isinstance(names, list | tuple):
            raise InputError(f"augment must be a list of names, or a module; got {augment!r}.")
        given = names if isinstance(names, list | tuple) else ()
        self.names = [str(name).strip().replace("color", "colour") for name in given]
        for name in self.names:
            check_choice("Each of augment", name, AUGMENTATIONS)

    def __call__(self, samples: Tensor, *condition: Tensor) -> list[Tensor]:
        parts = [samples]
        if condition and samples.ndim == 4 and condition[0].ndim > 2:
            parts, condition = [samples, *condition], ()
            if parts[1].shape[2:] != samples.shape[2:]:
                raise InputError(
                    "augment moves a sample and its condition alike, so both need channels and one "
                    f"size; their shapes are {tuple(samples.shape[1:])} and "
                    f"{tuple(parts[1].shape[1:])}. Resize the conditions, or leave augment out."
                )
        return [*self._changed(parts), *condition]

    def _changed(self, parts: list[Tensor]) -> Sequence[Tensor]:
        samples = parts[0]
        if self.module is not None:
            if len(parts) == 1:
                return [self.module(samples.clone())]
            return self.module(torch.cat(parts, 1)).split([part.shape[1] for part in parts], 1)
        if self.names and samples.ndim != 4:
            raise InputError(
                "The named augmentations need images of (channels, height, width), but the "
                f"generator's samples have the shape {tuple(samples.shape[1:])}. Give augment a "
                "module of your own."
            )
        for name in self.names:
            draw = torch.rand(len(samples), 3, dtype=samples.dtype, device=samples.device)
            parts = [AUGMENTATIONS[name](part, draw) for part in parts]
        return parts
