"""Tries a generator on a few inputs, to tell where its samples would not be what was asked for."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from hamgan.gan.generating import Mode, evaluating
from hamgan.sampling.generator import TrainedGenerator
from hamgan.support.errors import InputError, warn
from hamgan.support.randomness import seeded

_FEW = 8  # samples to judge by
_SETTLED = 100  # steps; until then, running statistics lag behind in any generator
# Differences between the modes, as shares of the samples' deviation.
_NOTICEABLE, _LARGE = 0.25, 0.6


def check_truncation_works(generator: TrainedGenerator) -> None:
    """A generator may ignore its latents, or normalise them."""
    count, found = max(_FEW, generator.batch_size * (generator.mode == "train")), []
    with suppress(Exception):  # It may not take made-up conditions.
        for truncation in 1.0, 0.5:
            trial = TrainedGenerator(generator.game, truncation, generator.mode)
            with seeded(0, _device(generator)), evaluating(generator):
                found.append(trial.generate(*trial.trial_inputs(count)))
    if len(found) == 2 and _distance(*found) <= 0.01 * _distance(found[0], found[0].mean(0)):
        raise InputError(
            "truncation would change nothing: this generator ignores its latents, or normalises "
            "them. Leave it out, or give its forward an argument truncation_psi, as StyleGAN's has."
        )


def warn_if_modes_differ(
    generator: TrainedGenerator, take: Callable[[int], list[Tensor]] | None = None
) -> None:
    """Compare eval mode with training's, unless one has been chosen.

    Args:
        take: For pairs, it gives up to so many of the user's latents and conditions.
    """
    if generator.mode is not None or not generator.batch_size or _is_too_young(generator):
        return
    gap = 0.0
    with suppress(Exception), evaluating(generator):  # A check never stops sampling.
        gap = _gap_between_modes(generator, take)
    if gap:
        warn(
            f"In eval mode the generator's samples are off by {gap:.0%} of their spread from those "
            "that it was trained to make, as with dropout, or batch norm on small batches. For "
            'those, use mode="train" (--mode train). To keep these, use mode="eval".'
        )


def _gap_between_modes(
    generator: TrainedGenerator, take: Callable[[int], list[Tensor]] | None
) -> float:
    """It is 0 where it is small, or like the effect of the other samples in a training batch."""
    size, kept = generator.batch_size, math.ceil(generator.batch_size / 2)
    count = size * math.ceil(_FEW / kept)
    if take is None and generator.spec.condition is not None and size > 1:
        return 0.0  # Made-up conditions would have other statistics than the running ones.
    inputs = (take or generator.trial_inputs)(2 * count)
    if (count := min(count, len(inputs[0]) // (2 * size - kept) * size)) == 0:
        return 0.0

    def samples(mode: Mode, batches: Tensor) -> Tensor:
        with seeded(0, _device(generator)):
            made = (generator.one_batch(mode, *(x[rows] for x in inputs)) for rows in batches)
            return torch.cat([each[:kept] for each in made])

    batches = torch.arange(count).view(-1, size)
    trained = samples("train", batches)
    gap, spread = _distance(samples("eval", batches), trained), _distance(trained, trained.mean())
    if not gap > _NOTICEABLE * spread > 0:
        return 0.0
    others = count + torch.arange(len(batches) * (size - kept)).view(len(batches), size - kept)
    noise = _distance(samples("train", torch.cat([batches[:, :kept], others], 1)), trained)
    return gap / spread if gap > min(3 * noise, _LARGE * spread) else 0.0


def _is_too_young(generator: TrainedGenerator) -> bool:
    counts = (b for name, b in generator.named_buffers() if name.endswith("num_batches_tracked"))
    return generator.batch_size > 1 and 0 < max(map(int, counts), default=0) < _SETTLED


def _distance(a: Tensor, b: Tensor) -> float:
    return float((a - b).square().mean().sqrt())


def _device(generator: TrainedGenerator) -> torch.device:
    return next(generator.parameters()).device
