"""Finds the real image that is nearest to each of a few images."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hamgan.metrics.learned_features import shrunk
from hamgan.sampling.real_data import RealData
from hamgan.support.progress import progress_bar


class Nearest(NamedTuple):
    """For each image: the root mean square difference, and which real image gave it, and how."""

    distances: Tensor
    indices: Tensor
    is_mirrored: Tensor


def nearest_images(real: RealData, images: Tensor, own_indices: Tensor) -> Nearest:
    """Search all the real images, and their mirror images, a batch at a time.

    They are compared at 32 pixels a side at most, where a blurred copy is near its original.

    Args:
        own_indices: For each image, a real one to pass over, or -1.
    """
    queries = torch.cat([shrunk(images), shrunk(images.flip(-1))]).flatten(1).double()
    best = queries.new_full((len(queries),), math.inf)
    found, start = torch.zeros(len(queries), dtype=torch.long), 0
    size = real.data.size
    with progress_bar(total=size, desc="Nearest images", unit="image", delay=2, leave=False) as bar:
        for batch, *_ in real.batches(np.arange(size)):
            distances = torch.cdist(queries, shrunk(batch).flatten(1).double())
            is_own = own_indices.repeat(2)[:, None] == torch.arange(start, start + len(batch))
            least, places = distances.masked_fill(is_own, math.inf).min(1)
            found, best = torch.where(least < best, start + places, found), best.fmin(least)
            start += len(batch)
            bar.update(len(batch))
    least, side = best.view(2, -1).min(0)
    indices = found.view(2, -1).gather(0, side[None])[0]
    return Nearest(least / math.sqrt(queries.shape[1]), indices, side == 1)
