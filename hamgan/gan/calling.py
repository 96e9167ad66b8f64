"""Calls a user's networks with the arguments that their `forward` takes."""

import inspect
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from hamgan.core.checks.first_pass import describe_failure
from hamgan.support.errors import InputError, is_out_of_memory


def call_generator(generator: nn.Module, latents: Tensor, *condition: Tensor) -> Tensor:
    """G(latents), G(latents, labels or condition), or G(condition) if it takes nothing else."""
    if condition and condition[0].is_floating_point() and not _takes_condition(generator):
        return generator(condition[0])
    try:
        return _call("generator", generator, latents, *condition)
    except RuntimeError as error:
        axes = len(getattr(first := _first_layer(generator), "kernel_size", ()))
        if condition or not axes or latents.ndim == axes + 2 or is_out_of_memory(error):
            raise
        raise InputError(
            f"The generator begins with {type(first).__name__}, and failed on latents of the shape "
            f"{tuple(latents.shape[1:])}: {str(error).splitlines()[0]}. Give them the shape that "
            f"it takes, as in latent_dim={[first.in_channels, *[1] * axes]}."
        ) from error


def call_discriminator(discriminator: nn.Module, samples: Tensor, *condition: Tensor) -> Any:
    """Its inputs are copies: it may change them in place, and the losses need them again."""
    if type(discriminator).__module__.startswith("hamgan.networks."):  # these change nothing
        return discriminator(samples, *condition)
    if condition and _takes_condition(discriminator):
        copies = (each.clone() for each in (samples, *condition))
        return _call("discriminator", discriminator, *copies)
    if condition and _takes_both_as_one(discriminator, samples, condition[0]):
        return discriminator(torch.cat([condition[0], samples], 1))
    return _call("discriminator", discriminator, samples.clone())


def check_condition_is_used(discriminator: nn.Module, samples: Tensor, condition: Tensor) -> None:
    if not (
        _takes_condition(discriminator) or _takes_both_as_one(discriminator, samples, condition)
    ):
        raise InputError(
            "The discriminator takes no labels or conditions, so nothing would tie samples to "
            "them. Give its forward a second argument, or use them in GAN.extra_losses or, "
            "for pairs, with reconstruction."
        )


def _takes_condition(network: nn.Module) -> bool:
    return _takes_two(type(network))  # type: ignore[arg-type]


def _call(name: str, network: nn.Module, first: Tensor, *condition: Tensor) -> Any:
    """StyleGAN's networks insist on their labels, and take None where there are no classes."""
    if condition or not _needs_two(type(network)):  # type: ignore[arg-type]
        return network(first, *condition)
    try:
        return network(first, None)
    except (TypeError, AttributeError) as error:
        if "None" not in str(error):
            raise
        raise InputError(
            f"The {name}'s forward needs a second argument, and failed on None: "
            f"{describe_failure(error)}. For labels or conditions, set --data.conditional."
        ) from error


def _takes_both_as_one(discriminator: nn.Module, samples: Tensor, condition: Tensor) -> bool:
    """Whether its first layer has the channels of a condition and a sample together."""
    if condition.ndim < 2 or condition.shape[2:] != samples.shape[2:]:
        return False
    first = _first_layer(discriminator)
    inputs = getattr(first, "in_channels", getattr(first, "in_features", None))
    return inputs == samples.shape[1] + condition.shape[1]


@cache
def _takes_two(kind: type[nn.Module]) -> bool:
    try:
        signature = inspect.signature(kind.forward)
    except (AttributeError, TypeError, ValueError):  # a scripted module has none to read
        return True
    try:
        signature.bind_partial("self", "first", "second")
    except TypeError:
        return False
    return True


@cache
def _needs_two(kind: type[nn.Module]) -> bool:
    try:
        second = [*inspect.signature(kind.forward).parameters.values()][2]
    except (AttributeError, TypeError, ValueError, IndexError):
        return False
    return second.default is second.empty and second.kind is second.POSITIONAL_OR_KEYWORD


def _first_layer(network: nn.Module) -> Any:
    sized = (m for m in network.modules() if hasattr(m, "in_channels") or hasattr(m, "in_features"))
    # Not by its weight: reading that advances spectral norm.
    return next((module for module in sized if hasattr(module, "reset_parameters")), None)
