"""Networks that take their sizes from the data, and the way that class labels enter them."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count


class SizedNetwork(nn.Module):
    """A network that is made in two stages, so that a config need not repeat the data's sizes.

    The constructor takes architecture options only, and keeps them as attributes of the same
    names. `build` creates the layers. A subclass overrides it, and calls `super().build`.

    Attributes:
        built: Whether `build` has run.
        class_count: The number of classes, or 0 if the network takes no labels.
    """

    def __init__(self) -> None:
        super().__init__()
        self.built = False
        self.class_count = 0

    def build(self, spec: DataSpec, latent_dim: int) -> None:
        """Create the layers, drawing their weights from torch's global generator.

        Args:
            spec: The description of the data. With classes, the network also takes labels.
            latent_dim: The number of values in one latent.
        """
        self.class_count = len(spec.classes)
        self.built = True

    def _one_hot(self, labels: Tensor, like: Tensor) -> Tensor:
        # torch's one_hot reads the labels' values, which make_fx cannot trace.
        return like.new_zeros(labels.shape[0], self.class_count).scatter(1, labels[:, None], 1)

    def _check_call(self, labels: Tensor | None) -> None:
        if not self.built:
            raise InputError(
                f"{type(self).__name__} has no layers yet: give it to a GAN, "
                "or call its build(spec, latent_dim) first."
            )
        if self.class_count and labels is None:
            raise InputError(
                f"{type(self).__name__} was built for {self.class_count} classes: "
                "pass labels as its second argument."
            )
        if not self.class_count and labels is not None:
            raise InputError(
                f"{type(self).__name__} was built for data without classes: pass no labels."
            )


class SequentialGenerator(SizedNetwork, ABC):
    """A chain of layers from latents to samples. A label joins its latent as a one-hot vector."""

    @abstractmethod
    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        """Return the layers from [B, inputs] to [B, *spec.shape], without a final tanh."""

    def build(self, spec: DataSpec, latent_dim: int) -> None:
        check_count("latent_dim", latent_dim)
        _refuse_pairs(self, spec, "UNetGenerator")
        self.layers = nn.Sequential(*self.make_layers(spec, latent_dim + len(spec.classes)))
        if spec.bounded:
            self.layers.append(self._bounding())
        super().build(spec, latent_dim)

    def _bounding(self) -> nn.Module:
        return nn.Tanh()

    def forward(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        self._check_call(labels)
        if latents.ndim > 2:
            latents = latents.flatten(1)
        if labels is not None:
            latents = torch.cat([latents, self._one_hot(labels, latents)], 1)
        # This skips Module.__call__, whose overhead shows in the time of a small network.
        return self.layers.forward(latents)


class SequentialDiscriminator(SizedNetwork, ABC):
    """A chain of layers from samples to logits.

    With classes, the last layer gives a shared score and one score for each class. The logit is
    the shared score plus the label's own, which makes this a projection discriminator.
    """

    @abstractmethod
    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        """Return the layers from [B, *spec.shape] to [B, outputs]."""

    def build(self, spec: DataSpec, latent_dim: int) -> None:
        _refuse_pairs(self, spec, "PatchDiscriminator")
        self.layers = nn.Sequential(*self.make_layers(spec, 1 + len(spec.classes)))
        super().build(spec, latent_dim)

    def forward(self, samples: Tensor, labels: Tensor | None = None) -> Tensor:
        self._check_call(labels)
        scores = self.layers.forward(samples)
        if labels is None:
            return scores.squeeze(1)
        return scores[:, 0] + (scores[:, 1:] * self._one_hot(labels, scores)).sum(1)


def _refuse_pairs(network: nn.Module, spec: DataSpec, instead: str) -> None:
    if spec.condition is not None:
        raise InputError(
            f"{type(network).__name__} takes no conditions. For pairs use {instead}, as "
            "--config pairs does, or a module of your own."
        )
