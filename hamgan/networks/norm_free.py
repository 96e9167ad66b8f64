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
from hamgan.networks.resnet import Residual
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import check_count

_MOST_DOUBLINGS = 2
_FIRST_CONTRAST = 0.3  # so that the final tanh is not saturated at the start


class NormFreeGenerator(SequentialGenerator):
    """A generator of residual blocks without normalisation, for images of any height and width.

    Args:
        width: The channels at half the image's resolution. They double at each coarser level, up
            to 4 times this.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        check_count("width", width)
        self.width = width

    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        image, *levels = pyramid(spec, self.width, _MOST_DOUBLINGS)
        levels.reverse()
        layers = [
            _initialised(nn.Linear(inputs, math.prod(levels[0]))),
            nn.Unflatten(1, tuple(levels[0])),
            ChannelsLast(),
        ]
        last = image._replace(channels=max(self.width // 2, 2 * image.channels))
        for coarse, fine in pairwise([*levels, last]):
            enlarge = nn.Upsample((fine.height, fine.width), mode="bilinear")
            layers += [_block(coarse), _convolution(coarse.channels, fine.channels, 1), enlarge]
        to_pixels = _convolution(last.channels, image.channels, 3, gain=_FIRST_CONTRAST)
        return [*layers, _activation(), to_pixels]


class NormFreeDiscriminator(SequentialDiscriminator):
    """A discriminator of residual blocks without normalisation, for images of any height and width.

    Args:
        width: The channels after the first halving of the image. They double with each further
            halving, up to 4 times this.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        check_count("width", width)
        self.width = width

    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        image, *levels = pyramid(spec, self.width, _MOST_DOUBLINGS)
        from_pixels = _initialised(downsampling(image, levels[0]))
        layers = [ChannelsLast(), from_pixels, _activation(), _block(levels[0])]
        for fine, coarse in pairwise(levels):
            shrink = nn.AvgPool2d(2, ceil_mode=True)
            layers += [shrink, _convolution(fine.channels, coarse.channels, 1), _block(coarse)]
        return [*layers, _activation(), nn.Flatten(), nn.Linear(math.prod(levels[-1]), outputs)]


class ChannelsLast(nn.Module):
    """Changes only the memory format, to the one in which convolutions are fastest."""

    def forward(self, features: Tensor) -> Tensor:
        return features.contiguous(memory_format=torch.channels_last)


def _block(level: Level) -> Residual:
    channels = level.channels
    branch = [
        _convolution(channels, channels, 3, gain=math.sqrt(2)),
        _activation(),
        _convolution(channels, channels, 1, gain=0),
    ]
    return Residual(branch, shortcut=[])


def _activation() -> nn.Module:
    return nn.LeakyReLU(0.2, inplace=True)


def _convolution(inputs: int, outputs: int, kernel: int, gain: float = 1) -> nn.Module:
    return _initialised(nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2), gain)


def _initialised(layer: nn.Conv2d | nn.Linear, gain: float = 1) -> nn.Module:
    """It multiplies its input's standard deviation by `gain`, as no norm will correct that."""
    assert layer.bias is not None
    nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.weight[0].numel()))
    nn.init.zeros_(layer.bias)
    return layer
