"""How the values of an array, a Dataset or a stream become samples for training."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError

CHANNEL_COUNTS = (1, 3, 4)


def as_tensor(values: Any, origin: str) -> Tensor:
    """Return real numbers on the CPU: uint8 and float64 as they are, all else as float32."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{origin} holds complex numbers. Use torch.view_as_real on them.")
        tensor = values.detach().cpu().to_dense()
        return tensor if tensor.dtype in (torch.uint8, torch.float64) else tensor.float()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{origin} is not one array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        held = type(values).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise InputError(f"{origin} holds {held}. Give a tensor or an array of real numbers.")
    # Python's own floats are not a choice of float64.
    kept = array.dtype.type in (np.uint8, np.float64) and type(values) not in (float, list, tuple)
    dtype = array.dtype.type if kept else np.float32
    # torch takes neither a foreign byte order, negative strides nor read-only memory.
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def describe(sample: Tensor, origin: str, classes: tuple[str, ...] = ()) -> DataSpec:
    """Return the spec of data whose samples are stored like this one."""
    shape = tuple(sample.shape)
    if 0 in shape:
        raise InputError(f"{origin}: a sample of shape {shape} holds no values. Check its export.")
    is_bytes = sample.dtype == torch.uint8
    stored_as = ""
    if not shape:
        shape, stored_as = (1,), "scalar"
    elif is_bytes and len(shape) == 2:
        shape, stored_as = (1, *shape), "hw"
    elif is_bytes and len(shape) == 3 and shape[2] in CHANNEL_COUNTS and not _is_picture(shape):
        shape, stored_as = (shape[2], *shape[:2]), "hwc"
    return DataSpec(
        shape,
        image=_is_picture(shape),
        bounded=is_bytes,
        offset=(127.5 if is_bytes else 0.0,),
        scale=(127.5 if is_bytes else 1.0,),
        classes=classes,
        stored_as=stored_as,
    )


def picture_spec(shape: tuple[int, ...], classes: tuple[str, ...], white: int = 255) -> DataSpec:
    return with_range(DataSpec(shape, image=True, classes=classes), 0, white)


def with_range(spec: DataSpec, low: float, high: float) -> DataSpec:
    """Return the spec in which these two values, in the data's own units, are -1 and 1."""
    return replace(spec, bounded=True, offset=((low + high) / 2,), scale=((high - low) / 2,))


def range_of(spec: DataSpec) -> tuple[float, float]:
    """Invert `with_range`."""
    return spec.offset[0] - spec.scale[0], spec.offset[0] + spec.scale[0]


def rescaled(batch: Tensor, before: DataSpec, after: DataSpec) -> Tensor:
    """Scale a batch as `after` says, through the data's own units. A bounded one is clipped."""
    if (before.bounded, before.offset, before.scale) == (after.bounded, after.offset, after.scale):
        return batch
    units = batch.double() * before.scale[0] + before.offset[0]
    batch = ((units - after.offset[0]) / after.scale[0]).to(batch.dtype)
    return batch.clamp(-1, 1) if after.bounded else batch


def for_training(stored: Tensor, spec: DataSpec) -> Tensor:
    """Bring a batch to the layout and units that `spec` describes."""
    if spec.stored_as == "hwc":
        stored = stored.movedim(-1, 1)
    samples = stored.reshape(len(stored), *spec.shape).contiguous()
    return (samples.float() - spec.offset[0]) / spec.scale[0] if spec.bounded else samples


def check_finite(stored: Tensor, indices: Sequence[int], origin: str) -> None:
    """`indices` locate the batch's samples in the whole of the data, for the message."""
    if not stored.is_floating_point() or stored.sum().isfinite():
        return
    # The sum is only a quick test: it also overflows for large finite values.
    bad = ~stored.isfinite()
    if bad.any():
        row, *within = map(int, np.unravel_index(bad.numpy().argmax(), bad.shape))
        value = stored[(row, *within)].item()
        raise InputError(
            f"{origin} holds {value} at index {[indices[row], *within]}. "
            "Remove that sample, or replace the value with a finite number."
        )


def _is_picture(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[0] in CHANNEL_COUNTS
