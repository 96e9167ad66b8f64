"""DCGAN: one strided convolution for each halving or doubling of the image."""

import math
from itertools import pairwise

from torch import nn

from hamgan.networks.convolutional import (
    ConvolutionalDiscriminator,
    ConvolutionalGenerator,
    downsampling,
    pyramid,
    upsampling,
)
from hamgan.sources.spec import DataSpec


class DCGANGenerator(ConvolutionalGenerator):
    """A generator of transposed convolutions, for images of any height and width."""

    def make_layers(self, spec: DataSpec, inputs: int) -> list[nn.Module]:
        levels = pyramid(spec, self.width)[::-1]
        layers = [nn.Linear(inputs, math.prod(levels[0])), nn.Unflatten(1, tuple(levels[0]))]
        for coarse, fine in pairwise(levels):
            bias = self._needs_bias or fine is levels[-1]
            layers += [*self._activation(coarse.channels), upsampling(coarse.channels, fine, bias)]
        return layers


class DCGANDiscriminator(ConvolutionalDiscriminator):
    """A discriminator of strided convolutions, for images of any height and width."""

    def make_layers(self, spec: DataSpec, outputs: int) -> list[nn.Module]:
        levels = pyramid(spec, self.width)
        layers: list[nn.Module] = []
        for fine, coarse in pairwise(levels):
            layers += [self._normalised(downsampling(fine, coarse)), nn.LeakyReLU(0.2)]
        return [*layers, nn.Flatten(), self._normalised(nn.Linear(math.prod(levels[-1]), outputs))]
