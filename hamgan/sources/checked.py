"""Holds a user's own Source to the contract that the rest of hamgan relies on."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from hamgan.sources.labels import no_labels
from hamgan.sources.source import Source
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import check_finite
from hamgan.support.errors import InputError
from hamgan.support.randomness import seeded

log = logging.getLogger(__name__)


class CheckedSource(Source):
    """Checks every batch, and leaves out the labels or conditions that the run does not use."""

    def __init__(self, source: Source, labelled: bool, paired: bool = False) -> None:
        self.source, self._name = source, type(source).__name__
        spec = getattr(source, "spec", None)
        if type(spec) is not DataSpec:  # a checkpoint could not restore a subclass
            raise InputError(
                f"{self._name}.spec must be a hamgan.DataSpec itself; got {spec!r:.60}. Set it in "
                "__init__, as in self.spec = hamgan.DataSpec(shape=(2,))."
            )
        if not len(source):
            raise InputError(f"{self._name} is empty. Its __len__ must count its samples.")
        if paired and spec.condition is None:
            raise InputError(f"{self._name} has no pairs. Give its spec a condition.")
        if labelled and not spec.classes:
            raise no_labels(self._name, "Name the classes in its spec")
        self._is_conditional = labelled or paired
        self.spec = spec if self._is_conditional else replace(spec, classes=(), condition=None)
        if self.spec != spec:
            unused, value = ("labels", "true") if spec.classes else ("conditions", "paired")
            log.warning(f"The {unused} of {self._name} are not used without conditional: {value}.")
        with seeded(0):
            self.take(torch.tensor([0, len(source) - 1]))

    def __len__(self) -> int:
        return len(self.source)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        taken, spec = self.source.take(indices), self.source.spec
        if not isinstance(taken, tuple | list) or len(taken) != 2:
            raise InputError(f"{self._name}.take must return (samples, labels) or (samples, None).")
        samples, second = self._checked("samples", taken[0], indices, spec.shape), taken[1]
        if spec.condition is not None:
            second = self._checked("conditions", second, indices, spec.condition.shape)
        elif spec.classes:
            second = self._checked("labels", second, indices, ())
            if (wrong := second[(second < 0) | (second >= len(spec.classes))]).numel():
                raise InputError(
                    f"{self._name}.take gave the label {int(wrong[0])}. Labels index spec.classes, "
                    f"so they must run from 0 to {len(spec.classes) - 1}."
                )
        elif second is not None:
            raise InputError(
                f"{self._name}.take gave labels or conditions, but its spec has no classes and no "
                "condition. Add them to the spec, or return (samples, None)."
            )
        return samples, second if self._is_conditional else None

    def fingerprint(self) -> str:
        with seeded(0):  # a source may augment its samples at random
            return str(self.source.fingerprint())

    def _checked(self, part: str, found: object, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
        dtypes = [torch.int64] if part == "labels" else [torch.float32, torch.float64]
        wanted = (len(indices), *shape)
        if isinstance(found, Tensor) and found.dtype in dtypes and found.shape == wanted:
            check_finite(found, indices.tolist(), self._name)
            return found
        got = f"{found.dtype} of shape {tuple(found.shape)}" if isinstance(found, Tensor) else None
        raise InputError(
            f"{self._name}.take must give its {part} as a tensor of {' or '.join(map(str, dtypes))}"
            f" of shape {wanted}, to match its spec; got {got or type(found).__name__}."
        )
