"""InceptionFeatures around a stand-in for torch-fidelity's network."""

import sys
from fractions import Fraction
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import hamgan
from hamgan.metrics.inception import InceptionFeatures
from hamgan.support.errors import InputError
from tests.gans import fit, small_data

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


def first_real_features(extractor, images):
    seen = []
    extractor.register_forward_hook(lambda _, given, result: seen.append(result))
    gan = hamgan.GAN(hamgan.MLPGenerator([]), hamgan.MLPDiscriminator([]))
    monitor = hamgan.QualityMonitor(count=16, features=extractor)
    fit(gan, small_data(images), hamgan.SGDA(checks="off"), 1, monitor)
    return sorted(seen[0][:, 0].tolist())


@pytest.mark.parametrize(("black", "white"), [(-1, 1), (0, 1), (0, 255), (-3, 40)])
@pytest.mark.filterwarnings("ignore:The samples hold values")  # as they are meant to
def test_the_monitor_takes_the_range_of_floats_or_refuses_them(weights, black, white):
    images = torch.linspace(black, white, 4).view(4, 1, 1, 1).expand(4, 3, 2, 2)
    extractor = InceptionFeatures(weights)
    if white == 40:
        with pytest.raises(InputError, match=r"from -3 to 40.*value_range"):
            first_real_features(extractor, images)
        extractor = InceptionFeatures(weights, value_range=[black, white])
    assert first_real_features(extractor, images) == [0, 85, 170, 255]


def test_a_direct_call_says_when_the_range_is_another(weights):
    images = torch.linspace(0, 1, 4).view(1, 1, 2, 2)
    with pytest.warns(UserWarning, match="no value here is below 0"):
        InceptionFeatures(weights)(images)
    with pytest.raises(InputError, match="from 0 to 255"):
        InceptionFeatures(weights)(255 * images)
    assert InceptionFeatures(weights, [0, 1])(images).tolist() == [[127.5] * 3]
