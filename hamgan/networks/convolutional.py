"""What the convolutional networks share: their options, and their sizes at each resolution."""

from typing import Literal, NamedTuple, get_args

from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

from hamgan.networks.base import SequentialDiscriminator, SequentialGenerator
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_choice, check_count

GeneratorNormalisation = Literal["none", "batch"]
DiscriminatorNormalisation = Literal["none", "spectral"]

_LONGEST_COARSE_SIDE = 7
_MOST_DOUBLINGS = 3


class Level(NamedTuple):
    """The shape of the feature maps at one resolution."""

    channels: int
    height: int
    width: int


def pyramid(spec: DataSpec, width: int) -> list[Level]:
    """Return the image's shape, then ever coarser levels: sides halve, and channels double."""
    if not spec.image or len(spec.shape) != 3:
        raise InputError(
            "Convolutional networks need images of shape (channels, height, width), but the "
            f"samples, of shape {spec.shape}, are no images. Use MLPGenerator and MLPDiscriminator."
        )
    levels = [Level(*spec.shape)]
    while len(levels) == 1 or max(levels[-1].height, levels[-1].width) > _LONGEST_COARSE_SIDE:
        finer = levels[-1]
        channels = width * 2 ** min(len(levels) - 1, _MOST_DOUBLINGS)
        levels.append(Level(channels, (finer.height + 1) // 2, (finer.width + 1) // 2))
    return levels


def downsampling(fine: Level, coarse: Level) -> nn.Conv2d:
    return nn.Conv2d(fine.channels, coarse.channels, _kernel(fine), stride=2, padding=1)


def upsampling(channels: int, fine: Level, bias: bool = True) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(channels, fine.channels, _kernel(fine), 2, padding=1, bias=bias)


def _kernel(fine: Level) -> tuple[int, int]:
    """At stride 2 and padding 1, a kernel of 4 links sides n and 2n, and one of 3 n and 2n - 1."""
    return 4 - fine.height % 2, 4 - fine.width % 2


class ConvolutionalGenerator(SequentialGenerator):
    """The options of a generator of images."""

    def __init__(self, width: int = 16, normalisation: GeneratorNormalisation = "none") -> None:
        """Choose the architecture.

        Args:
            width: The channels at half the image's resolution. They double at each coarser
                level, up to 8 times this.
            normalisation: Whether batch norm comes before each ReLU.
        """
        super().__init__()
        check_count("width", width)
        check_choice("normalisation", normalisation, get_args(GeneratorNormalisation))
        self.width = width
        self.normalisation = normalisation

    @property
    def _needs_bias(self) -> bool:
        # Batch norm cancels a bias. Its gradient is then rounding error, which Adam would amplify.
        return self.normalisation != "batch"

    def _activation(self, channels: int) -> list[nn.Module]:
        if self.normalisation == "batch":
            return [nn.BatchNorm2d(channels), nn.ReLU()]
        return [nn.ReLU()]


class ConvolutionalDiscriminator(SequentialDiscriminator):
    """The options of a discriminator of images."""

    def __init__(self, width: int = 16, normalisation: DiscriminatorNormalisation = "none") -> None:
        """Choose the architecture.

        Args:
            width: The channels after the first halving of the image. They double with each
                further halving, up to 8 times this.
            normalisation: Whether every weight has spectral norm.
        """
        super().__init__()
        check_count("width", width)
        check_choice("normalisation", normalisation, get_args(DiscriminatorNormalisation))
        self.width = width
        self.normalisation = normalisation

    def _normalised(self, layer: nn.Module) -> nn.Module:
        return spectral_norm(layer) if self.normalisation == "spectral" else layer
