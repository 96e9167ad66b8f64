"""Residual networks without normalisation, for photographs.

They follow R3GAN (Huang et al., "The GAN is dead; long live the GAN!", 2024): residual blocks that
start as the identity, and between two sizes only smooth resampling and a 1 × 1 convolution. To make
the most of a short run, the blocks are plain convolutions, and begin at half the image's size.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from hamgan.networks.base import SequentialDiscriminator, SequentialGenerator
from hamgan.networks.convolutional import Level, downsampling, pyramid
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import check_count

#: The channels of each level, from the coarsest, in quarters of `width`. Finer ones have a quarter.
_QUARTERS = 8, 6, 4, 2, 2, 2
_FIRST_CONTRAST = 0.3  # about that of a photograph in [−1, 1]


class NormFreeGenerator(SequentialGenerator):
    """A generator of residual blocks without normalisation, for images of any height and width.

    Args:
        width: The channels at about 16 pixels. Coarser levels have up to twice as many, and finer
            ones down to a quarter.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_count("width", width)
        self.width = width

    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        image, *levels = _levels(spec, self.width)
        return [Synthesis(inputs, levels[::-1]), ToPixels(levels[0], image)]

    def _bounding(self) -> nn.Module:
        return ClampInEval()


class NormFreeDiscriminator(SequentialDiscriminator):
    """A discriminator of residual blocks without normalisation, for images of any height and width.

    Args:
        width: The channels at about 16 pixels, as for the generator.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_count("width", width)
        self.width = width

    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        image, *levels = _levels(spec, self.width)
        from_pixels = _initialised(downsampling(image, levels[0]))
        layers = [ChannelsLast(), from_pixels, _activation(), Block(levels[0].channels)]
        for fine, coarse in pairwise(levels):
            shrink = nn.AvgPool2d(2, ceil_mode=True)
            layers += [shrink, _convolution(fine.channels, coarse.channels), Block(coarse.channels)]
        return [*layers, _activation(), nn.Flatten(), nn.Linear(math.prod(levels[-1]), outputs)]


class Block(nn.Module):
    """A residual block that starts as the identity. `scales` multiply its hidden channels."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = _convolution(channels, channels, kernel=3, gain=math.sqrt(2))
        self.activation = _activation()
        self.second = _convolution(channels, channels, gain=0)

    def forward(self, features: Tensor, scales: Tensor | None = None) -> Tensor:
        hidden = self.activation(self.first(features))
        if scales is not None:
            hidden = hidden * scales[:, :, None, None]
        return features + self.second(hidden)


class Synthesis(nn.Module):
    """From latents to features. The latents also scale each block's channels (self-modulation)."""

    def __init__(self, inputs: int, levels: list[Level]) -> None:
        super().__init__()
        first = _initialised(nn.Linear(inputs, math.prod(levels[0])))
        self.entries = nn.ModuleList(
            [nn.Sequential(first, nn.Unflatten(1, tuple(levels[0])), ChannelsLast())]
        )
        self.entries.extend(_enlarging(coarse, fine) for coarse, fine in pairwise(levels))
        self.blocks = nn.ModuleList(Block(level.channels) for level in levels)
        self.modulations = nn.ModuleList(
            _initialised(nn.Linear(inputs, level.channels), gain=0) for level in levels
        )

    def forward(self, latents: Tensor) -> Tensor:
        features = latents
        for entry, block, modulation in zip(
            self.entries, self.blocks, self.modulations, strict=True
        ):
            features = block(entry(features), 1 + modulation(latents).tanh())
        return features


class ToPixels(nn.Module):
    """Colour comes at half the image's size, and brightness at the whole, as in a JPEG.

    Photographs have little fine colour, and a small discriminator overlooks noise there.
    """

    def __init__(self, level: Level, image: Level) -> None:
        super().__init__()
        self.colour = _enlarging(level, image, _FIRST_CONTRAST)
        hidden = image._replace(channels=math.ceil(level.channels / 2))
        self.detail = nn.Sequential(
            _enlarging(level, hidden),
            _activation(),
            _convolution(hidden.channels, 1, kernel=3, gain=_FIRST_CONTRAST),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.colour(features) + self.detail(features)


class ClampInEval(nn.Module):
    """Without norms, one bad swing can saturate a tanh for good. So training has no bound."""

    def forward(self, images: Tensor) -> Tensor:
        return images if self.training else images.clamp(-1, 1)


class ChannelsLast(nn.Module):
    """Changes only the memory format, to the one in which convolutions are fastest."""

    def forward(self, features: Tensor) -> Tensor:
        return features.contiguous(memory_format=torch.channels_last)


def _levels(spec: DataSpec, width: int) -> list[Level]:
    """The image, then ever coarser levels. A larger image adds narrow ones, to keep steps cheap."""
    image, *levels = pyramid(spec, width)
    quarters = [*_QUARTERS, *[1] * len(levels)][: len(levels)]
    channels = (math.ceil(width * each / 4) for each in reversed(quarters))
    return [image, *(level._replace(channels=next(channels)) for level in levels)]


def _enlarging(coarse: Level, fine: Level, gain: float = 1) -> nn.Module:
    return nn.Sequential(
        _convolution(coarse.channels, fine.channels, gain=gain),
        nn.Upsample((fine.height, fine.width), mode="bilinear"),
    )


def _activation() -> nn.Module:
    return nn.LeakyReLU(0.2, inplace=True)


def _convolution(inputs: int, outputs: int, kernel: int = 1, gain: float = 1) -> nn.Module:
    return _initialised(nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2), gain)


def _initialised(layer: nn.Conv2d | nn.Linear, gain: float = 1) -> nn.Module:
    """It multiplies its input's standard deviation by `gain`, as no norm will correct that."""
    assert layer.bias is not None
    nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.weight[0].numel()))
    nn.init.zeros_(layer.bias)
    return layer
