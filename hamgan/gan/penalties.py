"""Penalties on a discriminator's gradient with respect to its inputs.

Nothing here detaches the fake samples: the game's Jacobian holds the derivative of a penalty with
respect to the generator too.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hamgan.core.passes import uniform_for_each_sample
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError

_R1_FOR_EACH_PIXEL = 0.1 / 32**2
# A squared norm up to this counts as zero: nearer to it, the root's derivatives overflow float32.
_FLAT = 1e-12


def automatic_r1(spec: DataSpec) -> float:
    """A weight that grows with the pixels, as a logit's squared gradient falls with them."""
    if not spec.image:
        raise InputError('r1="auto" is for images. Give it a number, such as 0.1.')
    return _R1_FOR_EACH_PIXEL * math.prod(spec.shape[1:])


def gradient_norm_penalty(logits: Tensor, inputs: Tensor) -> Tensor:
    """Return ½ mean ‖∇_inputs logits‖², which is R1 on real inputs and R2 on fake ones."""
    return _squared_gradient_norms(logits, inputs).mean() / 2


def wgan_gp(discriminate: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor) -> Tensor:
    """Return mean (‖∇D(x)‖ - 1)², with each x uniform between a real sample and its fake one.

    The mixing weights come from torch's global generator. The norm has no derivative where the
    gradient is zero, so it counts as a constant there.
    """
    one_for_each_sample = real.shape[:1] + (1,) * (real.ndim - 1)
    weights = uniform_for_each_sample(real).view(one_for_each_sample)
    mixed = weights * real + (1 - weights) * fake
    if not mixed.requires_grad:
        mixed.requires_grad_()
    squares = _squared_gradient_norms(discriminate(mixed), mixed)
    flat = squares <= _FLAT
    # Masking only after the root would still send 0 · ∞ through the backward pass.
    norms = squares.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)
    return (norms - 1).square().mean()


def _squared_gradient_norms(logits: Tensor, inputs: Tensor) -> Tensor:
    (gradients,) = torch.autograd.grad(logits.sum(), inputs, create_graph=True)
    return gradients.reshape(inputs.shape[0], -1).square().sum(1)
