"""The Inception features behind the FID, from a weights file that the user already has."""

import io
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from hamgan.metrics.pictures import to_rgb
from hamgan.support.errors import InputError

_WEIGHTS_FILE = "torch-fidelity's weights-inception-2015-12-05-6726825d.pth"
# Each image grows to 299 × 299 inside the network.
_IMAGES_AT_ONCE = 32


class InceptionFeatures(nn.Module):
    """Maps images in [-1, 1] to the 2,048 features whose Fréchet distance is the FID.

    The network is that of the optional package torch-fidelity. Nothing is downloaded.

    Args:
        weights: The path of torch-fidelity's weights-inception-2015-12-05-6726825d.pth.
    """

    def __init__(self, weights: str) -> None:
        super().__init__()
        self.weights = weights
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

    @torch.no_grad()
    def forward(self, images: Tensor) -> Tensor:
        """Map [N, C, H, W] to [N, 2048]. An image that is not finite gets NaN features."""
        # The network computes in float32, whatever precision its owner was converted to.
        network = self.network.float()
        with torch.autocast(images.device.type, enabled=False):
            features = torch.cat([network(rgb)[0] for rgb in to_rgb(images).split(_IMAGES_AT_ONCE)])
        return features.where(images.isfinite().flatten(1).all(1, keepdim=True), torch.nan)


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
