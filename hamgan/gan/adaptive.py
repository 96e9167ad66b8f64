"""Adaptive discriminator augmentation (ADA), after Karras et al., "Training Generative Adversarial
Networks with Limited Data", 2020.

A discriminator that overfits is sure of nearly every real sample. So the probability p of each
augmentation rises while r, the mean sign of the real logits, is above a target, and else falls:

    p ← p + (r − target) / (1 − target) · batch size / span

The paper moves p by the sign of r − target, which is biased for small batches.
"""

import torch
from torch import Tensor, nn

from hamgan.gan.outputs import mean

#: The logit that stands for "undecided". The other losses can ignore a shift of all logits.
_UNDECIDED = {"saturating": 0.0, "nonsaturating": 0.0, "least_squares": 0.5}
_TARGET = 0.6
# For the sign of real − fake. Normal logits that give 0.6 against their midpoint give this.
_TARGET_OF_PAIRS = 0.77
# The span is the number of samples in which p can go from 0 to 1. It grows with the run, up to the
# paper's, so that a short run adapts in time and a long one is steady.
_FIRST_SPAN, _GROWTH, _LAST_SPAN = 10_000, 0.2, 500_000
_SMOOTHED_OVER = 1000  # samples, for the r that is logged


class AdaptiveProbability(nn.Module):
    """Its state is in buffers, so it advances once in a step and is saved, as batch norm's is.

    Attributes:
        batch_size: The samples of one step, over all processes. A pass may see only some of them.
    """

    probability: Tensor
    overfitting: Tensor
    samples_seen: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.batch_size: int | None = None
        self.register_buffer("probability", torch.zeros(()))
        self.register_buffer("overfitting", torch.zeros(()))
        self.register_buffer("samples_seen", torch.zeros((), dtype=torch.int64))

    @torch.no_grad()
    def update(self, real_logits: list[Tensor], fake_logits: list[Tensor], loss: object) -> None:
        """Follow the logits of one batch, given for each scale."""
        if isinstance(loss, str) and loss in _UNDECIDED:
            margins, target = [real - _UNDECIDED[loss] for real in real_logits], _TARGET
        else:
            margins = [real - fake for real, fake in zip(real_logits, fake_logits, strict=True)]
            target = _TARGET_OF_PAIRS
        dtype, count = self.probability.dtype, self.batch_size or real_logits[0].shape[0]
        overfitting = mean([margin.sign().to(dtype).mean() for margin in margins])
        span = (_FIRST_SPAN + _GROWTH * self.samples_seen.to(dtype)).clamp(max=_LAST_SPAN)
        change = (overfitting - target) / (1 - target) * count / span
        self.probability = (self.probability + change).clamp(0, 1)
        self.overfitting = self.overfitting.lerp(overfitting, min(count / _SMOOTHED_OVER, 1))
        self.samples_seen = self.samples_seen + count
