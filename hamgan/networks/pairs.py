"""Networks for pairs of images, after Isola et al., "Image-to-Image Translation", 2017."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from hamgan.networks.base import SizedNetwork
from hamgan.networks.convolutional import downsampling, pyramid, upsampling
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count


class UNetGenerator(SizedNetwork):
    """A U-Net that maps a condition to a sample of the same size. It does not use its latents.

    Args:
        width: The channels at half the image's resolution. They double at each coarser level, up
            to 8 times this.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        check_count("width", width)
        self.width = width

    def build(self, spec: DataSpec, latent_dim: int) -> None:
        inputs = _condition_channels(self, spec)
        image, *coarser = pyramid(spec, self.width)
        levels = [image._replace(channels=(self.width + 1) // 2), *coarser]
        self.first = nn.Conv2d(inputs, levels[0].channels, 3, padding=1)
        self.down = nn.ModuleList(_normalised(downsampling(*pair)) for pair in pairwise(levels))
        self.middle = nn.Conv2d(levels[-1].channels, levels[-1].channels, 3, padding=1)
        # Each level is given its own features from the way down, beside those from below.
        self.up = nn.ModuleList(
            _normalised(upsampling(2 * coarse.channels, fine))
            for coarse, fine in pairwise(reversed(levels))
        )
        self.last = nn.Conv2d(2 * levels[0].channels, image.channels, 3, padding=1)
        self.bound = nn.Tanh() if spec.bounded else nn.Identity()
        super().build(spec, latent_dim)

    def forward(self, latents: Tensor, condition: Tensor) -> Tensor:
        self._check_call(None)
        skips = [leaky_relu(self.first(condition), 0.2)]
        for layer in self.down:
            skips.append(leaky_relu(layer(skips[-1]), 0.2))
        features = self.middle(skips[-1])
        for layer in [*self.up, self.last]:
            features = layer(torch.cat([leaky_relu(features, 0.2), skips.pop()], 1))
        return self.bound(features)


class PatchDiscriminator(SizedNetwork):
    """A PatchGAN: it gives a logit for each patch of an image, with its condition if it has one.

    Args:
        width: The channels after the first halving of the image. They double with each further one.
        depth: The largest number of halvings. For 1, 2 or 3, a patch is 8, 18 or 38 pixels wide.
    """

    def __init__(self, width: int = 16, depth: int = 3) -> None:
        super().__init__()
        check_count("width", width)
        check_count("depth", depth)
        self.width = width
        self.depth = depth

    def build(self, spec: DataSpec, latent_dim: int) -> None:
        if spec.classes:
            raise InputError("PatchDiscriminator takes no class labels. Use DCGANDiscriminator.")
        beside = _condition_channels(self, spec) if spec.condition else 0
        image, *coarser = pyramid(spec, self.width)[: self.depth + 1]
        levels = [image._replace(channels=image.channels + beside), *coarser]
        self.layers = nn.Sequential()
        for fine, coarse in pairwise(levels):
            self.layers.extend([downsampling(fine, coarse), nn.LeakyReLU(0.2)])
        self.layers.append(nn.Conv2d(levels[-1].channels, 1, 3, padding=1))
        super().build(spec, latent_dim)

    def forward(self, samples: Tensor, condition: Tensor | None = None) -> Tensor:
        self._check_call(None)
        return self.layers(samples if condition is None else torch.cat([samples, condition], 1))


def _normalised(layer: nn.Conv2d | nn.ConvTranspose2d) -> nn.Module:
    """Normalise each sample alone, so any batch size works. Without it, a deep tanh saturates."""
    return nn.Sequential(layer, nn.GroupNorm(1, layer.out_channels))


def _condition_channels(network: nn.Module, spec: DataSpec) -> int:
    name = type(network).__name__
    if spec.condition is None:
        raise InputError(f"{name} needs pairs of images. Set --data.conditional paired.")
    if not spec.image or spec.condition.shape[1:] != spec.shape[1:]:
        raise InputError(
            f"{name} needs samples and conditions as (channels, height, width), of one size, but "
            f"their shapes are {spec.shape} and {spec.condition.shape}. Resize the conditions, or "
            "use a module of your own."
        )
    return spec.condition.shape[0]
