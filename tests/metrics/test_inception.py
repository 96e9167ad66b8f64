"""InceptionFeatures around a stand-in for torch-fidelity's network."""

import sys
from fractions import Fraction
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from hamgan.metrics.inception import InceptionFeatures
from hamgan.support.errors import InputError

MODULE = "torch_fidelity.feature_extractor_inceptionv3"


class MeanColour(nn.Linear):
    def __init__(self, name, features_list, feature_extractor_weights_path):
        super().__init__(3, 3, bias=False)
        assert features_list == ["2048"]
        assert not isinstance(feature_extractor_weights_path, str | None)
        self.load_state_dict(torch.load(feature_extractor_weights_path, weights_only=True))

    def forward(self, images):
        assert images.dtype == torch.uint8 and not self.training
        return (super().forward(images.float().mean((2, 3))),)


@pytest.fixture
def weights(tmp_path, monkeypatch):
    monkeypatch.setitem(
        sys.modules, MODULE, SimpleNamespace(FeatureExtractorInceptionV3=MeanColour)
    )
    path = str(tmp_path / "inception.pth")
    torch.save({"weight": torch.eye(3)}, path)
    return path


def test_images_reach_the_network_as_rgb_bytes(weights):
    state = torch.get_rng_state()
    extractor = InceptionFeatures(weights).train().double()
    greys = torch.tensor([-1, 1, 5, -0.6, torch.nan]).repeat(9)
    expected = torch.tensor([0, 255, 255, 51, torch.nan]).repeat(9)
    features = extractor(greys.view(-1, 1, 1, 1).expand(-1, 1, 4, 4))
    torch.testing.assert_close(features, expected[:, None].expand(-1, 3), equal_nan=True)
    assert torch.equal(state, torch.get_rng_state())


def test_a_missing_file_is_named(weights):
    with pytest.raises(InputError, match=r"no file .*inception\.pth2"):
        InceptionFeatures(weights + "2")


def test_a_missing_package_is_named(weights, monkeypatch):
    monkeypatch.setitem(sys.modules, MODULE, None)
    with pytest.raises(InputError, match="pip install torch-fidelity"):
        InceptionFeatures(weights)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"weight": Fraction(1, 2)}, r"plain tensors \(UnpicklingError"),
        ([torch.eye(3)], "plain tensors"),
        ({"other": torch.eye(3)}, "do not fit"),
    ],
)
def test_other_files_are_refused(weights, content, message):
    torch.save(content, weights)
    with pytest.raises(InputError, match=message):
        InceptionFeatures(weights)
