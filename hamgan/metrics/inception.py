"""The Inception features behind the FID, from a weights file that the user already has."""

import io
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hamgan.metrics.pretrained import PretrainedFeatures
from hamgan.support.errors import InputError

_WEIGHTS_FILE = "torch-fidelity's weights-inception-2015-12-05-6726825d.pth"


class InceptionFeatures(PretrainedFeatures):
    """Maps images to the 2,048 features whose Fréchet distance is the FID.

    The network is that of the optional package torch-fidelity. Nothing is downloaded.

    Args:
        weights: The path of torch-fidelity's weights-inception-2015-12-05-6726825d.pth.
        value_range: The values of black and of white. By default -1 and 1; a QualityMonitor infers
            them from its data.
    """

    def __init__(self, weights: str, value_range: list[float] | None = None) -> None:
        super().__init__(value_range)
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

    def extract(self, rgb: Tensor) -> Tensor:
        # The network computes in float32, whatever precision its owner was converted to.
        return self.network.float()(rgb)[0]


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
