"""Generators and discriminators that take their sizes from the data."""

from hamgan.networks.base import SizedNetwork
from hamgan.networks.dcgan import DCGANDiscriminator, DCGANGenerator
from hamgan.networks.mlp import MLPDiscriminator, MLPGenerator
from hamgan.networks.norm_free import NormFreeDiscriminator, NormFreeGenerator
from hamgan.networks.pairs import PatchDiscriminator, UNetGenerator
from hamgan.networks.resnet import ResNetDiscriminator, ResNetGenerator

__all__ = [
    "DCGANDiscriminator",
    "DCGANGenerator",
    "MLPDiscriminator",
    "MLPGenerator",
    "NormFreeDiscriminator",
    "NormFreeGenerator",
    "PatchDiscriminator",
    "ResNetDiscriminator",
    "ResNetGenerator",
    "SizedNetwork",
    "UNetGenerator",
]
