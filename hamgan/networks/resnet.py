"""Small ResNets: one pre-activation residual block for each halving or doubling of the image."""

import math
from itertools import pairwise

from torch import Tensor, nn

from hamgan.networks.convolutional import (
    ConvolutionalDiscriminator,
    ConvolutionalGenerator,
    Level,
    pyramid,
)
from hamgan.sources.spec import DataSpec


class Residual(nn.Module):
    """The sum of two chains of layers."""

    def __init__(self, branch: list[nn.Module], shortcut: list[nn.Module]) -> None:
        super().__init__()
        self.branch = nn.Sequential(*branch)
        self.shortcut = nn.Sequential(*shortcut)

    def forward(self, features: Tensor) -> Tensor:
        return self.shortcut(features) + self.branch(features)


class ResNetGenerator(ConvolutionalGenerator):
    """A generator of residual blocks, for images of any height and width."""

    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        image, *coarser = pyramid(spec, self.width)
        levels = [*reversed(coarser), image._replace(channels=self.width)]
        return [
            nn.Linear(inputs, math.prod(levels[0])),
            nn.Unflatten(1, tuple(levels[0])),
            *(self._block(coarse, fine) for coarse, fine in pairwise(levels)),
            *self._activation(self.width),
            nn.Conv2d(self.width, image.channels, 3, padding=1),
        ]

    def _block(self, coarse: Level, fine: Level) -> Residual:
        enlarge = nn.Upsample((fine.height, fine.width))
        branch = [
            *self._activation(coarse.channels),
            enlarge,
            nn.Conv2d(coarse.channels, fine.channels, 3, padding=1, bias=self._needs_bias),
            *self._activation(fine.channels),
            nn.Conv2d(fine.channels, fine.channels, 3, padding=1, bias=self._needs_bias),
        ]
        return Residual(branch, [nn.Conv2d(coarse.channels, fine.channels, 1, bias=False), enlarge])


class ResNetDiscriminator(ConvolutionalDiscriminator):
    """A discriminator of residual blocks, for images of any height and width."""

    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        levels = pyramid(spec, self.width)
        return [
            *(self._block(fine, coarse, fine is levels[0]) for fine, coarse in pairwise(levels)),
            nn.LeakyReLU(0.2),
            nn.Flatten(),
            self._normalised(nn.Linear(math.prod(levels[-1]), outputs)),
        ]

    def _block(self, fine: Level, coarse: Level, takes_pixels: bool) -> Residual:
        branch = [
            # An activation on the pixels themselves would mute the dark ones.
            *([] if takes_pixels else [nn.LeakyReLU(0.2)]),
            self._normalised(nn.Conv2d(fine.channels, coarse.channels, 3, padding=1)),
            nn.LeakyReLU(0.2),
            self._normalised(nn.Conv2d(coarse.channels, coarse.channels, 3, stride=2, padding=1)),
        ]
        shortcut = [
            nn.AvgPool2d(2, ceil_mode=True),
            self._normalised(nn.Conv2d(fine.channels, coarse.channels, 1, bias=False)),
        ]
        return Residual(branch, shortcut)
