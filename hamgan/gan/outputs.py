"""Checks what a generator returns, and finds the logits in what a discriminator returns.

A tensor is one logit for each sample, or for each patch or time step. A list holds one such output
for each scale. A tuple holds one first, and then extra heads.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.support.errors import InputError

# Nearer to 0, the third derivative of a logarithm overflows float32.
_LEAST_PROBABILITY = 1e-12


def logits_per_scale(output: Any) -> list[Tensor]:
    """The tensors that say real or fake, one for each scale."""
    if isinstance(output, Tensor):
        return [output]
    if isinstance(output, tuple) and output:
        return logits_per_scale(output[0])
    if isinstance(output, list) and output:
        return [each for scale in output for each in logits_per_scale(scale)]
    raise InputError(
        f"The discriminator returned {type(output).__name__}. Return a tensor of logits, a list "
        "with those of each scale, or a tuple of the logits and then any extra heads."
    )


def has_heads(output: Any) -> bool:
    if isinstance(output, tuple):
        return len(output) > 1 or has_heads(output[0])
    return isinstance(output, list) and any(map(has_heads, output))


def by_sample(logits: Tensor, samples: Tensor, discriminator: nn.Module) -> Tensor:
    """One scale's logits, with the shape (samples,) or (samples, patches)."""
    count, given = samples.shape[0], tuple(logits.shape)
    if given == (count,):
        return logits
    if count == 1 and given[:1] != (1,):  # squeeze() took the axis of the batch too
        logits = logits[None]
    if logits.shape[:1] == (count,):
        if logits.numel() == count:
            return logits.flatten()
        has_one_channel = logits.ndim > 2 and logits.shape[1] == 1
        is_bare_map = logits.ndim == 3 and samples.ndim == 4 and logits.shape[2] > 1
        if has_one_channel or is_bare_map:
            return logits.flatten(1)
    rows = _rows_of_patches(logits, samples)
    if rows is not None and not _may_hold_head(discriminator, rows.shape[1]):
        return rows
    raise InputError(
        f"The discriminator must give one logit for each of {count} samples, or for each of their "
        f"patches or time steps, but gave the shape {given}. End it in a layer with one output, or "
        f"mark patches by the shape ({count}, 1, …). Return any extra heads after the logits, in a "
        "tuple."
    )


def _rows_of_patches(logits: Tensor, samples: Tensor) -> Tensor | None:
    """A row for each sample, from a layout whose channel is last, or is left out."""
    count = samples.shape[0]
    if logits.ndim > 1 and logits.shape[-1] == 1:
        logits = logits.squeeze(-1)
    if logits.ndim == 1 and logits.numel() % count == 0:  # after view(-1)
        return logits.reshape(count, -1)
    if logits.ndim == 2 and logits.shape[0] != count == logits.shape[1]:  # time first, as in RNNs
        return logits.T
    is_map = 2 <= logits.ndim <= max(2, samples.ndim - 1)
    return logits.flatten(1) if is_map and logits.shape[0] == count else None


def _may_hold_head(discriminator: nn.Module, size: int) -> bool:
    """Whether so many numbers for a sample may be a layer's outputs, as a logit and classes."""
    layers = discriminator.modules()
    sizes = (getattr(each, "out_channels", getattr(each, "out_features", None)) for each in layers)
    widths = [each for each in sizes if isinstance(each, int)]
    return bool(widths) and widths[-1] > 1 and (1 not in widths or size - widths[-1] in (0, 1))


def logits_of(probabilities: Tensor) -> Tensor:
    inside = probabilities.clamp(_LEAST_PROBABILITY, 1 - torch.finfo(probabilities.dtype).eps)
    return inside.log() - (-inside).log1p()


def score(scales: list[Tensor]) -> Tensor:
    """One number for each sample, for the penalties: the mean over patches, then over scales."""
    return mean([logits if logits.ndim == 1 else logits.mean(1) for logits in scales])


def mean(terms: Sequence[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack([*terms]).mean(0)


def shaped_like(fake: Tensor, real: Tensor) -> Tensor:
    """The real samples, flattened for a generator whose samples are flat."""
    if not isinstance(fake, Tensor):
        raise InputError(
            f"The generator returned {type(fake).__name__}. Return the samples alone, as a tensor."
        )
    if fake.shape == real.shape:
        return real
    if fake.shape == (len(real), real[0].numel()):
        return real.reshape(fake.shape)
    raise InputError(
        f"The generator gives samples of the shape {tuple(fake.shape[1:])}, but the data's is "
        f"{tuple(real.shape[1:])}. Change the generator's last layer to fit."
    )
