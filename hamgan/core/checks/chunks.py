"""Whether a pass in chunks gives the game's own ξ."""

import numpy as np
import torch

from hamgan.core.chunking import batch_of
from hamgan.core.field import Field


def coupled_chunks(field: Field) -> list[str]:
    """ξ on one chunk must be the mean of ξ on its two halves."""
    data, field = field.data, field.for_checks()
    size = min(data.size, data.chunk_size) // 2 * 2
    if size == 0 or (data.size <= data.chunk_size and data.processes.count == 1):
        return []
    indices, x = np.linspace(0, data.size - 1, size, dtype=np.int64), field.layout.read()
    x = field.projection(x + 0.01 * torch.randn(len(x), generator=torch.Generator()).to(x))
    batches = [(indices, 0), (indices, 1), *((half, 0) for half in np.split(indices, 2))]
    try:
        whole, with_other_noise, first, second = (
            field.layout.join(field.gradients(field.evaluate(x, batch_of(field, *batch))))
            for batch in batches
        )
    except Exception:  # The user's code may take only training's batches.
        return []
    gap, allowed = whole - (first + second) / 2, torch.finfo(x.dtype).eps ** 0.5
    if not torch.equal(whole, with_other_noise) or gap.norm() <= allowed * first.norm():
        return []
    return [
        "The losses are no plain mean over rows, as with a mean for each class or the square of a "
        "mean, and the data is read in parts. So a slightly different game is being solved. Raise "
        f"the data's chunk_size to {data.size:,}, on one process, or write them as a mean."
    ]
