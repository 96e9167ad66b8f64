"""The Inception features behind the FID, from a weights file that the user already has."""

import io
import math
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from hamgan.metrics.pictures import to_rgb
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, warn

_WEIGHTS_FILE = "torch-fidelity's weights-inception-2015-12-05-6726825d.pth"
# Each image grows to 299 × 299 inside the network.
_IMAGES_AT_ONCE = 32
_FAR_OUTSIDE = 10  # a generator may overshoot by less
_GIVE_RANGE = "Give InceptionFeatures their value_range, such as [0, 1]."


class InceptionFeatures(nn.Module):
    """Maps images to the 2,048 features whose Fréchet distance is the FID.

    The network is that of the optional package torch-fidelity. Nothing is downloaded.

    Args:
        weights: The path of torch-fidelity's weights-inception-2015-12-05-6726825d.pth.
        value_range: The values of black and of white. By default -1 and 1; a QualityMonitor infers
            them from its data.
    """

    def __init__(self, weights: str, value_range: list[float] | None = None) -> None:
        super().__init__()
        if value_range is not None and not (
            len(value_range) == 2 and -math.inf < value_range[0] < value_range[1] < math.inf
        ):
            raise InputError(f"value_range must be black's value, then white's; got {value_range}.")
        self.weights, self.value_range = weights, value_range
        self._range: Sequence[float] | None = value_range
        # torch-fidelity unpickles its file without weights_only, so it gets a copy of the tensors.
        tensors_only = io.BytesIO()
        torch.save(_read_tensors(weights), tensors_only)
        tensors_only.seek(0)
        network_class = _network_class()
        try:
            # The layers draw initial weights, which must not change the course of a run.
            with torch.random.fork_rng(devices=[]):
                self.network = network_class("inception-v3-compat", ["2048"], tensors_only)
        except RuntimeError as error:
            raise InputError(
                f"weights {weights!r} do not fit the FID's Inception network (torchvision's "
                f"Inception is another). Use {_WEIGHTS_FILE}."
            ) from error
        self.eval()

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: an image's features must not depend on its batch."""
        return super().train(False)

    def adapt(self, spec: DataSpec, real: Tensor) -> None:
        """Infer the value range from real images, in the units that training uses."""
        self._range = (-1, 1) if spec.bounded else self.value_range or _range_of(real)

    @torch.no_grad()
    def forward(self, images: Tensor) -> Tensor:
        """Map [N, C, H, W] to [N, 2048]. An image that is not finite gets NaN features."""
        if self._range is None:
            _check_usual_range(images)
        black, white = self._range or (-1, 1)
        images = (images - (black + white) / 2) / ((white - black) / 2)
        # The network computes in float32, whatever precision its owner was converted to.
        network = self.network.float()
        with torch.autocast(images.device.type, enabled=False):
            features = torch.cat([network(rgb)[0] for rgb in to_rgb(images).split(_IMAGES_AT_ONCE)])
        return features.where(images.isfinite().flatten(1).all(1, keepdim=True), torch.nan)


def _range_of(real: Tensor) -> tuple[int, int]:
    low, high = map(float, real.aminmax())
    for black, white in (0, 1), (-1, 1), (0, 255):
        margin = (white - black) / 10  # resizing overshoots
        if black - margin <= low and high <= white + margin and high - low > (white - black) / 4:
            return black, white
    raise InputError(
        f"The FID must know which values are black and white, but these images run from {low:.3g} "
        f"to {high:.3g}, which is none of [-1, 1], [0, 1] and [0, 255]. {_GIVE_RANGE}"
    )


def _check_usual_range(images: Tensor) -> None:
    """One batch cannot reveal the range of the data, but it can show that it is not [-1, 1]."""
    finite = images[images.isfinite()]
    low, high = map(float, finite.aminmax()) if len(finite) else (-1, 1)
    if max(-low, high) > _FAR_OUTSIDE:
        raise InputError(
            f"Inception features take images in [-1, 1], but these run from {low:.3g} to "
            f"{high:.3g}. {_GIVE_RANGE}"
        )
    if low >= 0 and high > low:
        warn(f"Inception features take -1 for black, but no value here is below 0. {_GIVE_RANGE}")


def _read_tensors(weights: str) -> dict[str, Tensor]:
    path = Path(weights).expanduser()
    if not path.is_file():
        raise InputError(
            f"weights must be the path of a local copy of {_WEIGHTS_FILE}; "
            f"there is no file {weights!r}. Nothing is downloaded."
        )
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        return {str(name): tensor.detach() for name, tensor in state.items()}
    except Exception as error:  # What a damaged file raises depends on where it is damaged.
        raise InputError(
            f"weights {weights!r} cannot be read as a state dict of plain tensors "
            f"({type(error).__name__}). Use {_WEIGHTS_FILE}."
        ) from error


def _network_class() -> Any:
    try:
        module = import_module("torch_fidelity.feature_extractor_inceptionv3")
    except ImportError as error:
        raise InputError(
            f"Inception features need torch-fidelity, which could not be imported ({error}). "
            "Run: pip install torch-fidelity"
        ) from error
    return module.FeatureExtractorInceptionV3
