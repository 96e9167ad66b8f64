"""The real samples that a trained game is compared with: its own training data, or a given source.

A checkpoint may come from anyone, and its config may name any file on this machine. So what it
names is used only if that has the fingerprint of the data that it was trained on.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from hamgan.gan.data import GANDataModule
from hamgan.sampling.generator import to_training_units
from hamgan.sampling.restoring import built_from_config
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, warn
from hamgan.support.trust import UntrustedError

_VALUES_AT_ONCE, _SAMPLES_AT_ONCE = 2**22, 1024


@dataclass
class RealData:
    """Serves `data` in the units of the run, whose samples `spec` describes."""

    spec: DataSpec
    data: GANDataModule
    is_training_data: bool

    def take(self, indices: NDArray[np.int64]) -> list[Tensor]:
        """Return these samples, and their labels or conditions if they have any."""
        with self.data.loading(int(indices[0])):
            samples, _, *second = self.data.take(indices)
        own = self.data.spec
        if self.spec.condition is not None and own.condition is not None:
            second = [_converted(second[0], own.condition, self.spec.condition)]
        return [_converted(samples, own, self.spec), *second]

    def batches(self, indices: NDArray[np.int64]) -> Iterator[list[Tensor]]:
        """Yield what `take` would return, in parts of a few megabytes."""
        size = int(np.clip(_VALUES_AT_ONCE // np.prod(self.spec.shape), 1, _SAMPLES_AT_ONCE))
        for start in range(0, len(indices), size):
            yield self.take(indices[start : start + size])


def with_fingerprint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return hamgan's part of a checkpoint, with the fingerprint from the data module's part."""
    parts = (part for part in checkpoint.values() if isinstance(part, dict))
    found = (part["fingerprint"] for part in parts if "fingerprint" in part)
    return checkpoint["hamgan"] | {"fingerprint": next(found, None)}


def real_data(spec: DataSpec, saved: dict[str, Any], source: object) -> RealData:
    """Open `source`, or else the training data. `saved` is from `with_fingerprint`, or empty."""
    data = _named_by(saved) if source is None else _given(spec, saved, source)
    if fault := _misfit(spec, data.spec):
        raise InputError(fault)
    if spec.image and spec.bounded != data.spec.bounded:
        warn(
            "Of the run's images and the source's, one set has floats, whose black and white are "
            "not known. They are compared as if those were -1 and 1."
        )
    return RealData(spec, data, source is None or _is_own(data, saved))


def _named_by(saved: dict[str, Any]) -> GANDataModule:
    if "config" not in saved:
        raise InputError("A model that was fitted in Python does not record where its data is.")
    data = built_from_config(saved, "data")
    if not _is_own(data, saved):
        source = saved["config"]["data"].get("init_args", {}).get("source")
        raise InputError(
            f"The checkpoint names {source}, but does not have its fingerprint: that is not the "
            "data that it was trained on, or has changed since."
        )
    return data


def _given(spec: DataSpec, saved: dict[str, Any], source: object) -> GANDataModule:
    """Read it as the run read its data, if that suits it, and otherwise without labels."""
    if isinstance(source, GANDataModule):
        return source
    is_path = isinstance(source, str | PathLike)
    if is_path and "config" in saved:
        try:
            data = built_from_config(saved, "data", source=str(source))
        except UntrustedError:
            raise
        except InputError:
            data = None
        # A file of labels is another that the checkpoint names, and the user has not.
        names_a_file = saved["config"]["data"].get("init_args", {}).get("labels")
        fits = isinstance(data, GANDataModule) and not _misfit(spec, data.spec)
        if fits and (not names_a_file or _is_own(data, saved)):
            return data
    options: dict[str, Any] = {"conditional": "paired" if spec.condition else False}
    attempts: list[dict[str, Any]] = [{"conditional": True}] if spec.classes and not is_path else []
    if is_path and spec.image:  # A folder's images are brought to the run's size.
        attempts = [{"image_size": list(spec.shape[1:]), "channels": spec.shape[0]}]
    for more in attempts:
        with suppress(InputError):
            return GANDataModule(source, **options | more)  # type: ignore[arg-type]
    return GANDataModule(source, **options)  # type: ignore[arg-type]


def _is_own(data: object, saved: dict[str, Any]) -> bool:
    known = saved.get("fingerprint")
    return bool(known) and isinstance(data, GANDataModule) and data.fingerprint() == known


def _misfit(spec: DataSpec, found: DataSpec) -> str:
    if found.shape != spec.shape:
        return f"The data has samples of the shape {found.shape}, not {spec.shape}."
    if found.columns and spec.columns and found.columns != spec.columns:
        return f"The data has the columns {list(found.columns)}, not {list(spec.columns)}."
    return ""


def _converted(values: Tensor, own: DataSpec, wanted: DataSpec) -> Tensor:
    """Each table is standardised by its own means, whereas images share black and white."""
    is_same = (own.offset, own.scale) == (wanted.offset, wanted.scale)
    if is_same or (wanted.image and (own.bounded or wanted.bounded)):
        return values
    return to_training_units(wanted, own.to_data_units(values))
