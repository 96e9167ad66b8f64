from itertools import product

import pytest
import torch
from torch import nn

import hamgan
from hamgan.gan.augmentation import AUGMENTATIONS, Augmentation
from tests.gans import fit, small_data

HEIGHT, WIDTH = 8, 16


def changed(name, channels=3, count=40):
    generator = torch.Generator().manual_seed(0)
    images = torch.rand(count, channels, HEIGHT, WIDTH, generator=generator) + 1
    draw = torch.rand(count, 3, generator=generator)
    return zip(images, AUGMENTATIONS[name](images, draw), draw, strict=True)


def test_flip_mirrors_some():
    for image, found, draw in changed("flip"):
        assert torch.equal(found, image[..., range(WIDTH)[::-1]] if draw[0] < 0.5 else image)


def test_translation_takes_every_shift_up_to_an_eighth():
    seen = set()
    for image, found, _ in changed("translation", count=100):
        padded = nn.functional.pad(image, (2, 2, 1, 1))
        (shift,) = [
            (y, x)
            for y, x in product(range(3), range(5))
            if torch.equal(found, padded[:, y : y + HEIGHT, x : x + WIDTH])
        ]
        seen.add(shift)
    assert len(seen) == 15


def test_cutout_clears_one_rectangle():
    areas = set()
    for image, found, _ in changed("cutout"):
        rows, columns = (found[0] == 0).nonzero().T
        image[:, rows.min() : rows.max() + 1, columns.min() : columns.max() + 1] = 0
        assert torch.equal(found, image)
        areas.add(len(rows))
    assert max(areas) == HEIGHT * WIDTH / 4 > min(areas) >= HEIGHT * WIDTH / 16


def test_colour_moves_the_mean_and_scales_about_it_but_leaves_alpha():
    for image, found, (brightness, saturation, contrast) in changed("colour", channels=4):
        rgb, grey = image[:3], image[:3].mean(0)
        around = (grey - grey.mean() + 2 * saturation * (rgb - grey)) * (contrast + 0.5)
        torch.testing.assert_close(found[:3], around + rgb.mean() + brightness - 0.5)
        assert torch.equal(found[3], image[3])


class Roll(nn.Module):
    def forward(self, images):
        return images.roll(int(torch.randint(1, 8, ())), 3)


@pytest.mark.parametrize("augment", [[*AUGMENTATIONS], "color, flip", Roll()])
def test_a_condition_changes_as_its_sample_does_and_a_label_does_not(augment):
    images, labels = torch.rand(5, 3, 8, 8), torch.arange(5)
    sample, condition = Augmentation(augment)(images, images.clone())
    assert torch.equal(sample, condition)
    assert not torch.equal(sample, images)
    assert Augmentation(augment)(images, labels)[1] is labels


class Shift(nn.Module):
    def __init__(self, axis):
        super().__init__()
        self.axis = axis

    def forward(self, x):
        return x.roll(int(torch.randint(1, 6, ())), self.axis)


@pytest.mark.parametrize(
    ("shape", "axis", "condition_of"),
    [
        ((6,), 1, torch.clone),
        ((2, 6), 2, torch.clone),
        ((6, 2), 1, torch.clone),
        ((2, 6), 2, lambda x: x[:, :1]),
        ((2, 6), 2, lambda x: x[:, 0]),
        ((2, 6, 6, 6), 3, lambda x: x[:, :1]),
    ],
)
def test_a_signal_or_a_volume_moves_with_its_condition(shape, axis, condition_of):
    given = torch.rand(5, *shape)
    sample, condition = Augmentation(Shift(axis))(given, condition_of(given))
    assert not torch.equal(sample, given)
    assert torch.equal(condition, condition_of(sample))


def test_a_condition_that_cannot_move_with_its_signal_is_named():
    augment, signals, attributes = Augmentation(Shift(2)), torch.rand(5, 1, 12), torch.rand(5, 3)
    assert "but not their conditions" in augment.suspicions(signals, torch.rand(5, 4, 3))[0]
    assert not augment.suspicions(signals, attributes)
    assert augment(signals, attributes)[1] is attributes


def test_all_that_the_discriminator_sees_is_augmented_alike_in_every_pass():
    D, seen = nn.Conv2d(1, 1, 8), []
    G = nn.Sequential(nn.Linear(3, 64), nn.Unflatten(1, (1, 8, 8)))
    D.register_forward_pre_hook(lambda _, given: seen.append(given[0] == 0))
    gan = hamgan.GAN(G, D, gradient_penalty=1, augment="cutout")
    fit(gan, small_data(torch.rand(9, 1, 8, 8) + 1), hamgan.Extragradient(), 2)
    holes = torch.stack(seen[-12:]).unflatten(0, (2, 2, 3))  # step, pass, and real, fake or mixed
    assert holes.flatten(4).any(4).all()
    assert torch.equal(holes[:, 0], holes[:, 1])
    assert not torch.equal(holes[0], holes[1])


@pytest.mark.parametrize(
    ("augment", "shapes", "message"),
    [
        ("blur", [], "one of flip, translation"),
        (True, [], "list of names"),
        ("flip", [(4, 2)], "need images"),
        ("flip", [(4, 1, 8, 8), (4, 1, 4, 4)], "one size"),
    ],
)
def test_what_cannot_be_augmented_is_refused(augment, shapes, message):
    with pytest.raises(hamgan.InputError, match=message):
        Augmentation(augment)(*map(torch.zeros, shapes))
