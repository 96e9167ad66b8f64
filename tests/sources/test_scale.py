import pytest
import torch
from torch.utils.data import TensorDataset

import hamgan
from tests.gans import points

PIXELS = torch.linspace(0, 255, 160).view(10, 1, 4, 4)


@pytest.mark.parametrize(
    ("source", "mend"),
    [
        (points() * torch.tensor([1, 7000]), "Standardise"),
        (points().numpy() + 2020, "Standardise"),
        (TensorDataset(points() * 1e-4), "Standardise"),
        (PIXELS, "as uint8"),
    ],
)
def test_values_far_from_unit_scale_get_their_mend(source, mend):
    with pytest.warns(hamgan.HamganWarning, match=f"far from the unit scale.*{mend}"):
        hamgan.GANDataModule(source)


def test_conditions_are_looked_at_too():
    with pytest.warns(hamgan.HamganWarning, match="conditions hold values from 0 to 255"):
        hamgan.GANDataModule(TensorDataset(PIXELS.byte(), PIXELS), conditional="paired")


@pytest.mark.parametrize("source", [5 * points(), 0.05 * points(), PIXELS.byte(), "ring", "wine"])
def test_usable_values_get_no_warning(source, recwarn):
    hamgan.GANDataModule(source)
    assert not [each for each in recwarn if each.category is hamgan.HamganWarning]
