"""Features for comparing images, learned from the images themselves."""

import contextlib
import hashlib
import logging
import pickle
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hamgan.metrics.clustering import k_means
from hamgan.support.errors import InputError, check_count
from hamgan.support.files import cache_folder, replacing
from hamgan.support.randomness import seeded

log = logging.getLogger("hamgan")

_VERSION = 1  # in the cache's key: raise it with any change to the network or its training
_LONGEST_SIDE = 32
_BATCH = 64
_FEATURES = 128
_CLUSTERS = 32
_IMAGES_AT_ONCE = 256


class LearnedFeatures(nn.Module):
    """Maps images to 128 features, by a small network that is trained on the real images.

    Distances between pixels hardly notice blur; those between these features do. The network
    learns to tell the images' classes apart or, without labels, 32 clusters of them. Nothing is
    downloaded. Scores compare runs on one data set, and are not the FID.

    Args:
        steps: The number of steps for which the network is trained.
        seed: The seed of that training. It is not the run's, so that all runs share one network.
        cache: A folder for trained networks. By default, hamgan/features in the user's cache.
    """

    #: A QualityMonitor trains it on at most this many images, and on fewer if they are large.
    most_images = 4096

    def __init__(self, steps: int = 400, seed: int = 0, cache: str | None = None) -> None:
        super().__init__()
        check_count("steps", steps)
        check_count("seed", seed, least=0)
        self.steps, self.seed, self.cache = steps, seed, cache
        self.network: nn.Module | None = None

    @property
    def is_fitted(self) -> bool:
        return self.network is not None

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: an image's features must not depend on its batch."""
        return super().train(False)

    def fit(self, images: Tensor, labels: Tensor | None = None) -> Self:
        """Train on [N, C, H, W] and any labels [N], or load the cached result of doing so."""
        small = shrunk(images).cpu()
        if len(small) < 2 or not all(part.isfinite().all() for part in small.split(_BATCH)):
            raise InputError("LearnedFeatures needs two or more images, with finite values.")
        if labels is not None and labels.shape != (len(small),):
            raise InputError(f"Give one label for each of the {len(small):,} images, or none.")
        classes = None if labels is None else labels.cpu().unique(return_inverse=True)[1]
        classes = classes if classes is not None and classes.any() else None  # one class is no use
        path = self._path(small, classes)
        with seeded(self.seed), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            network = _network(small.shape[1]).float()
            try:
                network.load_state_dict(torch.load(path, weights_only=True))
            except (OSError, RuntimeError, EOFError, pickle.UnpicklingError, KeyError, TypeError):
                log.info("Learning features from the images, to score samples; this happens once.")
                _train(network, small, _clusters(small) if classes is None else classes, self.steps)
                # A cache that cannot be written only costs the next run the same training.
                with contextlib.suppress(OSError), replacing(path) as file:
                    torch.save(network.state_dict(), file)
        self.network = network.requires_grad_(False).eval().to(images.device)
        return self

    @torch.no_grad()
    def forward(self, images: Tensor) -> Tensor:
        """Map [N, C, H, W], in the units of the images that it was fitted to, to [N, 128]."""
        if self.network is None:
            raise InputError("Call LearnedFeatures.fit(images) first, or give it to a monitor.")
        network = self.network.float()  # whatever precision its owner was converted to
        with torch.autocast(images.device.type, enabled=False):
            return torch.cat([network(shrunk(part)) for part in images.split(_IMAGES_AT_ONCE)])

    def _path(self, images: Tensor, classes: Tensor | None) -> Path:
        digest = hashlib.sha256(repr((_VERSION, self.steps, self.seed, images.shape)).encode())
        digest.update(images.contiguous().numpy().data)
        digest.update(b"" if classes is None else classes.numpy().tobytes())
        folder = Path(self.cache).expanduser() if self.cache else cache_folder("features")
        return folder / f"{digest.hexdigest()[:32]}.pt"


def shrunk(images: Tensor) -> Tensor:
    """Convert images to what the network takes: float32, and at most 32 pixels a side."""
    if images.ndim != 4:
        raise InputError(
            "LearnedFeatures takes images of (channels, height, width), but the samples have the "
            f"shape {tuple(images.shape[1:])}. Leave the features out."
        )
    images, longest = images.detach().float(), max(images.shape[2:])
    if longest <= _LONGEST_SIDE:
        return images
    height, width = (max(1, side * _LONGEST_SIDE // longest) for side in images.shape[2:])
    return F.adaptive_avg_pool2d(images, (height, width))


def _network(channels: int) -> nn.Module:
    def halving(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False)
        return [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(
        nn.BatchNorm2d(channels, affine=False),  # any range of values will do
        *halving(channels, 24),
        *halving(24, 48),
        *halving(48, 96),
        nn.AdaptiveAvgPool2d(2),
        nn.Flatten(),
        nn.Linear(4 * 96, _FEATURES, bias=False),
        nn.BatchNorm1d(_FEATURES),
        nn.ReLU(),
    )


def _clusters(images: Tensor) -> Tensor:
    """Cluster by colour and by the amount of fine detail, so that the network has to see both."""

    def detail(batch: Tensor) -> Tensor:
        blurred = F.avg_pool2d(F.pad(batch, [1] * 4, "replicate"), 3, 1)
        return F.adaptive_avg_pool2d((batch - blurred).abs().sqrt(), 8)

    colours, details = F.adaptive_avg_pool2d(images, 8), map(detail, images.split(_BATCH))
    parts = [colours.flatten(1), torch.cat([*details]).flatten(1)]
    rows = torch.cat([part / part.var(0).sum().sqrt().clamp(min=1e-12) for part in parts], 1)
    count = min(_CLUSTERS, len({row.tobytes() for row in rows.numpy()}))
    return torch.from_numpy(k_means(rows.numpy(), count))


@torch.enable_grad()
def _train(network: nn.Module, images: Tensor, classes: Tensor, steps: int) -> None:
    head = nn.Linear(_FEATURES, int(classes.max()) + 1).float()
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.randint(len(images), (_BATCH,))
        optimizer.zero_grad()
        F.cross_entropy(head(network(images[batch])), classes[batch]).backward()
        optimizer.step()
        schedule.step()
