"""The real samples that quality is measured against, and a short form for large samples."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hamgan.core.chunking import pass_size
from hamgan.gan.data import GANDataModule
from hamgan.metrics.learned_features import LearnedFeatures, shrunk
from hamgan.metrics.pretrained import PretrainedFeatures
from hamgan.monitors.measures import has_large_samples
from hamgan.support.progress import progress_bar
from hamgan.support.randomness import seeded, stream

#: A prime, so that the columns of an image do not line up with the entries.
PROJECTED_SIZE = 251
_EXAMPLES = 16
_VALUES_TO_LEARN_FROM, _FEWEST_TO_LEARN_FROM = 4096 * 3 * 64**2, 512


class RealSamples:
    """A seeded choice of the data. Small samples are kept, and large ones are read when needed."""

    def __init__(self, data: GANDataModule, count: int) -> None:
        self._data = data
        self._indices = _choice(data, count, data.seed, "quality")
        self._kept = None if has_large_samples(data) else self._read(torch.arange(len(self)))

    def __len__(self) -> int:
        return len(self._indices)

    def take(self, rows: Tensor) -> list[Tensor]:
        """Return these samples, and their labels or conditions if they have any."""
        if self._kept is not None:
            return [part[rows] for part in self._kept]
        if not len(rows):  # A process's share may be empty, which a source's batch may not.
            return [part[:0] for part in self._read(rows.new_zeros(1))]
        return self._read(rows)

    def examples(self) -> Tensor:
        """Return all of the samples if they are small, and otherwise a few."""
        count = len(self) if self._kept else min(_EXAMPLES, len(self))
        return self.take(evenly_spaced(count, len(self)))[0]

    def _read(self, rows: Tensor) -> list[Tensor]:
        with self._data.loading(int(rows[0])):
            samples, _, *conditions = self._data.take(self._indices[rows.numpy()])
        return [samples, *conditions]


class RandomProjection(nn.Module):
    """Adds a sample's values up into fewer, with fixed random signs: a count sketch.

    That keeps squared distances on average, at the cost of one product for each value.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        signs = stream(0, "projection").choice([-1.0, 1.0], math.prod(shape))
        self._signs = torch.from_numpy(signs.astype(np.float32))

    def forward(self, samples: Tensor) -> Tensor:
        signed = samples.flatten(1) * self._signs.to(samples.device)
        padded = pad(signed, (0, -len(self._signs) % PROJECTED_SIZE))
        return padded.unflatten(1, (-1, PROJECTED_SIZE)).sum(1)


def prepare_features(
    features: object, data: GANDataModule, examples: Tensor, economise: bool = True
) -> None:
    """Suit a feature extractor to the data. To `economise` is to learn from fewer large images."""
    if isinstance(features, PretrainedFeatures):
        features.adapt(data.spec, examples)
    if isinstance(features, LearnedFeatures) and not features.is_fitted:
        count = features.most_images
        if economise:
            affordable = _VALUES_TO_LEARN_FROM // math.prod(data.spec.shape)
            count = min(count, max(affordable, _FEWEST_TO_LEARN_FROM))
        features.fit(*_images_to_learn_from(data, count))


def _images_to_learn_from(data: GANDataModule, count: int) -> tuple[Tensor, Tensor | None]:
    """Return shrunk images and any labels, whatever the seed, so that runs share a network."""
    chosen, size = _choice(data, count, 0, "features"), pass_size(data)
    images, labels = torch.empty(0), []
    bar = progress_bar(total=len(chosen), desc="Reading images", unit="image", delay=2, leave=False)
    with seeded(0), bar:
        for start in range(0, len(chosen), size):
            samples, _, *second = data.take(chosen[start : start + size])
            small = shrunk(samples)
            if start == 0:  # Joining the batches afterwards would take twice the memory.
                images = small.new_empty(len(chosen), *small.shape[1:])
            images[start : start + size] = small
            labels += second if data.spec.classes else []
            bar.update(len(small))
    return images, torch.cat(labels) if labels else None


def evenly_spaced(count: int, among: int) -> Tensor:
    return torch.arange(count) * among // count


def _choice(data: GANDataModule, count: int, seed: int, purpose: str) -> np.ndarray:
    return np.sort(stream(seed, purpose).choice(data.size, min(count, data.size), replace=False))
