"""Differentiable augmentation, after Zhao et al., "Differentiable Augmentation", 2020.

Each function takes images of (batch, channels, height, width) and, for each of them, a row of
numbers that are uniform in [0, 1).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hamgan.core.passes import CURRENT_PASS
from hamgan.support.errors import InputError, check_choice
from hamgan.support.randomness import generator_states, set_generator_states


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
#: Zhao et al.'s set. It has no flip, which would teach the generator mirrored writing.
DEFAULT_AUGMENTATIONS = ("colour", "translation", "cutout")


class Augmentation:
    """Changes samples at random, and a condition of their size in the same way."""

    def __init__(self, augment: str | Sequence[str] | nn.Module) -> None:
        self.module = augment if callable(augment) else None
        names = augment.split(",") if isinstance(augment, str) else augment
        if self.module is None and not isinstance(names, list | tuple):
            raise InputError(f"augment must be a list of names, or a module; got {augment!r}.")
        given = names if isinstance(names, list | tuple) else ()
        self.names = [str(name).strip().replace("color", "colour") for name in given]
        for name in self.names:
            check_choice("Each of augment", name, AUGMENTATIONS)

    def __call__(
        self, samples: Tensor, *condition: Tensor, probability: Tensor | float | None = None
    ) -> list[Tensor]:
        """Each transform changes each sample with this probability, or else always."""
        if not (condition and self._moves(samples, condition[0])):
            return [*self._changed([samples], probability), *condition]
        parts = [each if each.ndim == samples.ndim else each[:, None] for each in condition]
        changed, *moved = self._changed([samples, *parts], probability)
        pairs = zip(moved, condition, strict=True)
        return [changed, *(new if old.ndim == new.ndim else new[:, 0] for new, old in pairs)]

    def suspicions(self, samples: Tensor, *condition: Tensor) -> list[str]:
        if not condition or condition[0].ndim < 3 or self._moves(samples, condition[0]):
            return []
        return [
            f"augment changes the samples, of the shape {tuple(samples.shape[1:])}, but not their "
            f"conditions, of {tuple(condition[0].shape[1:])}. If it moves anything, the pairs no "
            "longer match. Give both the layout (channels, …), with one size."
        ]

    def _moves(self, samples: Tensor, condition: Tensor) -> bool:
        """Whether the condition has a value for each of the sample's pixels, voxels or times."""
        size = samples.shape[2:]
        if condition.shape == samples.shape:
            return True
        if size and size in (condition.shape[2:], condition.shape[1:]):
            return True
        if samples.ndim == 4 and condition.ndim > 2:
            raise InputError(
                "augment moves a sample and its condition alike, so both need one size; their "
                f"shapes are {tuple(samples.shape[1:])} and {tuple(condition.shape[1:])}. Resize "
                "the conditions, or leave augment out."
            )
        return False

    def _changed(self, parts: list[Tensor], probability: Tensor | float | None) -> list[Tensor]:
        samples = parts[0]
        if self.module is not None:
            changed = _through(self.module, parts)
            return _where(_chosen(samples, probability), changed, parts)
        if self.names and samples.ndim != 4:
            raise InputError(
                f"The augmentations {', '.join(self.names)} need images of (channels, height, "
                f"width), but the generator's samples have the shape {tuple(samples.shape[1:])}. "
                "Give augment a module of your own, or leave it out, with augment_probability=1."
            )
        for name in self.names:
            draw = torch.rand(len(samples), 3, dtype=samples.dtype, device=samples.device)
            if not _is_empty(chosen := _chosen(samples, probability)):
                parts = _where(chosen, [AUGMENTATIONS[name](part, draw) for part in parts], parts)
        return parts


def _through(module: Callable[[Tensor], Tensor], parts: list[Tensor]) -> list[Tensor]:
    """The parts after one and the same change."""
    samples = parts[0]
    if len(parts) == 1:
        return [module(samples.clone())]
    if samples.ndim > 3 or parts[1].shape != samples.shape:
        return [*module(torch.cat(parts, 1)).split([part.shape[1] for part in parts], 1)]
    # A signal's first axis may be time. So each part goes alone, with the same random numbers.
    changed, states = [], generator_states(samples.device)
    for part in parts:
        set_generator_states(states, samples.device)
        changed.append(module(part.clone()))
    return changed


def _chosen(samples: Tensor, probability: Tensor | float | None) -> Tensor | None:
    """Which samples to change. None stands for all."""
    if probability is None:
        return None
    return torch.rand(len(samples), device=samples.device) < probability


def _is_empty(chosen: Tensor | None) -> bool:
    """Only where looking is free: a GPU would be waited for, and a trace has no values."""
    is_traced = (now := CURRENT_PASS.get()) is not None and now.traced
    return chosen is not None and chosen.is_cpu and not is_traced and not chosen.any()


def _where(chosen: Tensor | None, changed: list[Tensor], parts: list[Tensor]) -> list[Tensor]:
    if chosen is None:
        return changed
    if changed[0].shape != parts[0].shape:
        raise InputError(
            f"augment changes the samples' shape from {tuple(parts[0].shape[1:])} to "
            f"{tuple(changed[0].shape[1:])}, so it must change all. Set augment_probability=1."
        )
    return [
        torch.where(chosen.view(-1, *[1] * (old.ndim - 1)), new, old)
        for new, old in zip(changed, parts, strict=True)
    ]
