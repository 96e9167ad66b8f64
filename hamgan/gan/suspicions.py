"""Looks for a GAN's networks that run, but do not fit their loss or their data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from hamgan.games.base import full_description
from hamgan.gan import probes
from hamgan.gan.calling import call_generator
from hamgan.gan.outputs import has_heads, logits_per_scale

if TYPE_CHECKING:
    from hamgan.gan.game import GAN, Forward


def ends_in_sigmoid(output: Tensor) -> bool:
    """Whether only a change of shape follows a sigmoid. It is quick enough for every pass."""
    node = output.grad_fn
    while node is not None and node.name().startswith(("View", "Squeeze", "Select")):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("Sigmoid")


def of_heads(gan: "GAN", forward: "Forward") -> Iterator[str]:
    output = forward.real_output
    if has_heads(output) and not gan._has_extra_losses():
        yield (
            "The discriminator returns a tuple, of which only the first part is used. If the parts "
            "are scales, return a list. If they are extra heads, use them in GAN.extra_losses."
        )
    may_hold_heads = isinstance(output, list) and not has_heads(output) and gan._has_extra_losses()
    if may_hold_heads and any(each.ndim < 3 for each in logits_per_scale(output)[1:]):
        yield (
            "The discriminator returns a list, so each part is taken for the logits of one scale. "
            "If some are extra heads, return a tuple. If not, give each the shape (batch, 1, 1)."
        )


def of_logits(gan: "GAN", forward: "Forward") -> Iterator[str]:
    def bounds(k: int) -> tuple[float, float] | None:
        return probes.bounds(
            gan.discriminator,
            lambda scale: logits_per_scale(gan._output(scale * forward.real, forward.condition))[k],
        )

    scales = range(len(logits_per_scale(forward.real_output)))
    if gan.discriminator_output == "probability":
        if not all(_is_within(bounds(k), 0, 1) for k in scales):
            yield (
                'discriminator_output is "probability", but the discriminator does not end in a '
                "sigmoid, and what it gives outside [0, 1] is cut off. Set "
                'discriminator_output="logit".'
            )
    elif isinstance(gan.loss, str) and (found := next(filter(None, map(bounds, scales)), None)):
        yield (
            f"The discriminator's output stays between {found[0]:.3g} and {found[1]:.3g} whatever "
            f"its weights, as behind a sigmoid, a softmax or a tanh, but the {gan.loss} loss takes "
            "logits. Remove that"
            + (', or set discriminator_output="probability".' if _is_within(found, 0, 1) else ".")
        )


def of_range(gan: "GAN", forward: "Forward") -> Iterator[str]:
    real, spec = forward.real.detach(), getattr(gan, "spec", None)
    low, high = float(real.min()), float(real.max())
    is_image = real.ndim == 4 or (spec and spec.image)
    is_unscaled_image = is_image and low >= 0 and not (spec and spec.bounded)
    misfits_tanh = max(-low, high) > 1.1 or is_unscaled_image
    misfits_sigmoid = low < -0.1 or high > 1.1
    if not (misfits_tanh or (misfits_sigmoid and forward.fake.min() >= 0)):
        return
    reach = probes.bounds(
        gan.generator,
        lambda scale: call_generator(
            gan.generator, scale * forward.latents, *(each.clone() for each in forward.condition)
        ),
    )
    found = f"but the samples hold values from {low:.3g} to {high:.3g}"
    if _is_within(reach, 0, 1):
        if misfits_sigmoid:
            yield (
                f"The generator ends in a sigmoid or the like, which gives [0, 1], {found}. End it "
                "in tanh for images, which are read into [-1, 1], or scale the data."
            )
    elif _is_within(reach, -1, 1) and misfits_tanh:
        fix = "x * 2 - 1" if high <= 1.1 else "x / 127.5 - 1"
        yield f"The generator ends in tanh or the like, which gives [-1, 1], {found}. " + (
            f"Store the images as uint8, or scale them, as in {fix}."
            if is_unscaled_image
            else "Scale the data to that range, or remove the tanh."
        )


def of_conditions(gan: "GAN", forward: "Forward") -> Iterator[str]:
    if len(forward.condition) != 1 or not hasattr(gan, "spec"):
        return
    (given,), classes = forward.condition, len(gan.spec.classes)
    what = "labels" if classes else "conditions"
    other = (given + 1) % classes if classes else given.min() + given.max() - given
    if torch.equal(given, other):
        return

    def generated(condition: Tensor) -> Tensor:
        return call_generator(gan.generator, forward.latents.clone(), condition)

    def judged(condition: Tensor) -> Tensor:
        scales = logits_per_scale(gan._output(forward.real, [condition]))
        return torch.cat([logits.flatten() for logits in scales])

    fix = "Turn its conditioning on, or train without --data.conditional."
    if probes.ignores(gan.generator, generated, given, other):
        yield f"The generator ignores its {what}: other {what} give the same samples. {fix}"
    is_needed = not (gan._has_extra_losses() or gan._reconstructs)
    if is_needed and probes.ignores(gan.discriminator, judged, given, other):
        yield f"The discriminator ignores its {what}, so nothing ties samples to them. {fix}"


def of_augmentation(gan: "GAN", forward: "Forward") -> Iterator[str]:
    if gan._augmentation is not None:
        yield from gan._augmentation.suspicions(forward.real, *forward.condition)


def of_batch_norm(gan: "GAN", forward: "Forward") -> Iterator[str]:
    norms = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
    layers = (each for each in gan.generator.modules() if isinstance(each, norms))
    tracks = any(each.training and each.track_running_stats for each in layers)
    if tracks and full_description(gan).get("pass_size") == 1 and gan._sample_mode is None:
        yield (
            "The generator's batch norm is trained on one sample at a time, so its running "
            "statistics will give other samples than it learns to make. Set sample_mode="
            '"train" (--model.sample_mode train), as pix2pix does, or "eval" to keep them.'
        )


def _is_within(found: tuple[float, float] | None, low: float, high: float) -> bool:
    return found is not None and low - 1e-3 <= found[0] and found[1] <= high + 1e-3


SUSPICIONS = of_logits, of_heads, of_range, of_conditions, of_augmentation, of_batch_norm
