"""Why a loss or a parameter stopped being finite."""

from collections.abc import Iterable

import torch
from torch import Tensor

from hamgan.core.chunking import BATCH_SIZE_ERRORS, batch_of
from hamgan.core.draw import Batch, columns
from hamgan.core.field import Field
from hamgan.core.gradients import filled, gradient
from hamgan.support.errors import SMALLER_STEP

_BAD_DATA = "The data holds NaN or infinity. Remove those rows, or fill them in."
_BAD_BATCH = (
    "The step size is not the cause: on this batch that happens at the starting point too, and on "
    "others it does not. Look for a mean over a class or group that the batch lacks, and weight "
    "each row by its class's share of all the data instead."
)
_BAD_LOSS = "Check the data and the losses for NaN: they are not finite at the starting point."
_BAD_GRADIENT = (
    "The step size is not the cause: at the starting point the losses are finite, but their "
    "derivatives are not. Look for a sqrt, norm or log at 0, or a torch.where that hides one."
)
_OTHER_BATCHES = 16


def cause_and_fix(field: Field, start: Tensor | None, batches: Iterable[Batch], twice: bool) -> str:
    """The step size is to blame only if the step's batches do no harm where the run began.

    It makes no call between processes, each of which speaks for its own batches.

    Args:
        start: The point where the run began, if it has been kept.
        twice: Whether the method takes second derivatives.
    """
    field = field.for_checks()
    for batch in batches:
        if any(_holds_nan(column) for column in columns(batch.data)):
            return _BAD_DATA
        if start is not None and (fault := _fault(field, start, batch, twice)) is not None:
            others = (_other_batch(field, batch.size, k) for k in range(_OTHER_BATCHES))
            is_alone = any(_fault(field, start, other, twice) is None for other in others)
            return _BAD_BATCH if is_alone else fault
    return SMALLER_STEP


def _holds_nan(column: object) -> bool:
    return isinstance(column, Tensor) and not bool(column.isfinite().all())


def _other_batch(field: Field, size: int, seed: int) -> Batch:
    """Every other one is larger, and so more likely to hold every class."""
    size = size if seed % 2 else max(size, min(field.data.size, field.data.chunk_size))
    indices = torch.randint(field.data.size, (size,), generator=torch.Generator().manual_seed(seed))
    return batch_of(field, indices.numpy())


def _fault(field: Field, x: Tensor, batch: Batch, twice: bool) -> str | None:
    try:
        done = field.evaluate(x, batch)
        if not torch.stack([*done.losses]).isfinite().all():
            return _BAD_LOSS
        derivatives = field.gradients(done, create_graph=twice)
        if twice:
            with field.as_in(done):
                second = gradient([part.sum() for part in derivatives], done.leaves, None)
            derivatives += filled(second, done.leaves)
    except BATCH_SIZE_ERRORS:
        return _BAD_LOSS
    return _BAD_GRADIENT if any(map(_holds_nan, derivatives)) else None
