"""The four data sets of the contest on images, each as images to train on and to score against.

Fashion-MNIST comes from Debian's package dataset-fashion-mnist, or from the folder of IDX files
that FASHION_MNIST names. The rest comes with mlxtend and scikit-learn.
"""

import os
from functools import cache
from typing import NamedTuple

import torch
from sklearn.datasets import load_sample_images
from torch import Tensor
from torch.nn.functional import avg_pool2d

import hamgan
from hamgan.metrics import LearnedFeatures

NAMES = ("mnist", "fashion", "photos", "few")
FASHION = os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist")


class Images(NamedTuple):
    train: Tensor
    reference: Tensor
    #: Of the reference images, for the feature network alone. The GANs get none.
    labels: Tensor | None
    augment: list[str] | None = None


@cache
def images(name: str) -> Images:
    if name == "photos":
        crops = _crops(24_000)
        return Images(crops[4000:], crops[:4000], None)
    if name == "mnist":  # too few to hold any out
        digits, labels = _shuffled("mnist")
        return Images(digits, digits[:4000], labels[:4000])
    clothes, labels = _shuffled(FASHION)
    if name == "few":
        return Images(clothes[4000:5000], clothes[:4000], labels[:4000], ["translation"])
    return Images(clothes[4000:], clothes[:4000], labels[:4000])


@cache
def features(name: str) -> LearnedFeatures:
    return LearnedFeatures().fit(images(name).reference, images(name).labels)


def _shuffled(source: str) -> tuple[Tensor, Tensor]:
    data = hamgan.GANDataModule(source, conditional=True)
    order = torch.randperm(data.size, generator=torch.Generator().manual_seed(0))
    samples, labels = data.samples.take(order)
    return samples.float(), labels


def _crops(count: int) -> Tensor:
    """32 × 32, from scikit-learn's two photographs at a quarter of their size."""
    photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images])
    photos = avg_pool2d(photos.movedim(3, 1) / 127.5 - 1, 4)
    crops = photos.unfold(2, 32, 1).unfold(3, 32, 1).movedim(1, 3).flatten(0, 2)
    crops = torch.cat([crops, crops.flip(3)])
    return crops[torch.randperm(len(crops), generator=torch.Generator().manual_seed(0))[:count]]
