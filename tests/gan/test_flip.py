import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from hamgan import GANDataModule, HamganWarning

IMAGES = torch.randn(10, 3, 4, 6, generator=torch.Generator().manual_seed(0))
ROWS = np.arange(128) % 10


def flipped_rows(batch):
    straight = (batch == IMAGES[ROWS]).flatten(1).all(1)
    mirrored = (batch == IMAGES[ROWS].flip(-1)).flatten(1).all(1)
    assert (straight ^ mirrored).all()
    return mirrored.tolist()


def test_half_are_mirrored_by_the_seed_and_the_step_alone():
    def flips(seed, step):
        return flipped_rows(GANDataModule(IMAGES, flip=True, seed=seed).take(ROWS, step)[0])

    assert 44 < sum(flips(0, 7)) < 84
    assert flips(0, 7) == flips(0, 7)
    assert flips(0, 8) != flips(0, 7) != flips(1, 7)


def test_latents_fingerprint_and_full_passes_are_as_without():
    plain, flipping = (GANDataModule(IMAGES, flip=flip, seed=0) for flip in (False, True))
    assert not any(flipped_rows(flipping.take(ROWS)[0]) + flipped_rows(plain.take(ROWS, 3)[0]))
    assert torch.equal(plain.take(ROWS, 3)[1], flipping.take(ROWS, 3)[1])
    assert plain.state_dict() == flipping.state_dict()


@pytest.mark.parametrize(
    "condition_of",
    [lambda x: x[:, :2], lambda x: x[:, 0], lambda x: x[:, :, ::2], lambda x: x.amax((2, 3))],
    ids=["two channels", "a bare map", "smaller", "attributes"],
)
def test_a_condition_still_fits_its_image(condition_of):
    pairs = TensorDataset(IMAGES, condition_of(IMAGES))
    images, _, conditions = GANDataModule(pairs, conditional="paired", flip=True).take(ROWS, 0)
    assert any(flipped_rows(images))
    assert torch.equal(conditions, condition_of(images))


def test_other_data_and_finite_sums_are_left_alone():
    rows = IMAGES.flatten(1)
    assert torch.equal(GANDataModule(rows, flip=True).take(ROWS, 0)[0], rows[ROWS])
    with pytest.warns(HamganWarning, match="No image is mirrored"):
        data = GANDataModule(IMAGES, flip=True, latents="fixed")
    assert not any(flipped_rows(data.take(ROWS, 0)[0]))


def test_images_says_that_it_mirrors(command):
    np.save("images.npy", IMAGES.tanh().numpy())
    line = "fit --config images --data.source images.npy --trainer.max_steps 1 --quality.every 0"
    line += " --quality.features null --checkpoint.best null"
    assert "set --data.flip false" in command(line).err
    assert "--data.flip" not in command(f"{line} --data.flip false").err
