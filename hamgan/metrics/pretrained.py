"""The base class of pretrained features, which need to know black and white in the images."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from hamgan.metrics.pictures import to_rgb
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, warn

# Each image grows to the network's own size, of some hundred pixels a side.
_IMAGES_AT_ONCE = 32
_FAR_OUTSIDE = 10  # a generator may overshoot by less


class PretrainedFeatures(nn.Module):
    """Turns images into 8-bit RGB, as their files would hold them, for a subclass's `extract`."""

    def __init__(self, value_range: list[float] | None = None) -> None:
        super().__init__()
        if value_range is not None and not (
            len(value_range) == 2 and -math.inf < value_range[0] < value_range[1] < math.inf
        ):
            raise InputError(f"value_range must be black's value, then white's; got {value_range}.")
        self.value_range = value_range
        self._range: Sequence[float] | None = value_range
        self.eval()

    def extract(self, rgb: Tensor) -> Tensor:
        """Map uint8 images, [N, 3, H, W], to a row of features for each."""
        raise NotImplementedError

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: an image's features must not depend on its batch."""
        return super().train(False)

    def adapt(self, spec: DataSpec, real: Tensor) -> None:
        """Infer the value range from real images, in the units that training uses."""
        self._range = (-1, 1) if spec.bounded else self.value_range or self._range_of(real)

    @torch.no_grad()
    def forward(self, images: Tensor) -> Tensor:
        """Map [N, C, H, W] to [N, features]. An image that is not finite gets NaN features."""
        if self._range is None:
            self._check_usual_range(images)
        black, white = self._range or (-1, 1)
        rgb = to_rgb((images - (black + white) / 2) / ((white - black) / 2))
        with torch.autocast(images.device.type, enabled=False):
            features = torch.cat([self.extract(part) for part in rgb.split(_IMAGES_AT_ONCE)])
        return features.where(images.isfinite().flatten(1).all(1, keepdim=True), torch.nan)

    @property
    def _advice(self) -> str:
        return f"Give {type(self).__name__} their value_range, such as [0, 1]."

    def _range_of(self, real: Tensor) -> tuple[int, int]:
        low, high = map(float, real.aminmax())
        for black, white in (0, 1), (-1, 1), (0, 255):
            margin = (white - black) / 10  # resizing overshoots
            is_inside = black - margin <= low and high <= white + margin
            if is_inside and high - low > (white - black) / 4:
                return black, white
        raise InputError(
            f"Pretrained features must know which values are black and white, but these images run "
            f"from {low:.3g} to {high:.3g}, which is none of [-1, 1], [0, 1] and [0, 255]. "
            f"{self._advice}"
        )

    def _check_usual_range(self, images: Tensor) -> None:
        """One batch cannot reveal the range of the data, but it can show that it is not [-1, 1]."""
        finite = images[images.isfinite()]
        low, high = map(float, finite.aminmax()) if len(finite) else (-1, 1)
        if max(-low, high) > _FAR_OUTSIDE:
            raise InputError(
                f"Pretrained features take images in [-1, 1], but these run from {low:.3g} to "
                f"{high:.3g}. {self._advice}"
            )
        if low >= 0 and high > low:
            warn(
                "Pretrained features take -1 for black, but no value here is below 0. "
                f"{self._advice}"
            )
