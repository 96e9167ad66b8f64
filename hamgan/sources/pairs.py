"""Pairs of pictures, from input/ and target/, and the conditions that a trained GAN is given."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from torch import Tensor

from hamgan.sources.image_cache import Mapper
from hamgan.sources.image_files import picture_shape
from hamgan.sources.image_folder import HEADERS_READ, Pictures
from hamgan.sources.picture_stores import Store, is_zip, open_store
from hamgan.sources.source import Source, spread
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError


class PairedFolder(Source):
    """Samples from target/, each with the condition of the same name in input/."""

    def __init__(
        self, path: Path, image_size: int | Sequence[int] | None = None, channels: int | None = None
    ) -> None:
        store = open_store(path)
        names = store.names()
        inputs, targets = (_by_stem(store, names, side) for side in ("input", "target"))
        _check_partners(store, inputs, targets, "target")
        _check_partners(store, targets, inputs, "input")
        self._targets = Pictures(store, [*targets.values()], image_size, channels, cached_sides=2)
        size = self._targets.spec.shape[1:]
        partners = [inputs[stem] for stem in targets]
        self._inputs = Pictures(store, partners, size, channels, cached_sides=2)
        self._is_checked = np.zeros(len(self), bool)
        self._check_sizes(spread(len(self), HEADERS_READ))
        self.spec = replace(self._targets.spec, condition=self._inputs.spec)

    def __len__(self) -> int:
        return len(self._targets)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        self._check_sizes(indices.tolist())
        return self._targets.take(indices)[0], self._inputs.take(indices)[0]

    def preload(self, indices: list[int], mapper: Mapper) -> None:
        self._check_sizes(indices)
        self._targets.preload(indices, mapper)
        self._inputs.preload(indices, mapper)

    def _check_sizes(self, indices: list[int]) -> None:
        for index in indices:
            if self._is_checked[index]:
                continue
            files = self._inputs.file(index), self._targets.file(index)
            sizes = ["{2}×{1}".format(*picture_shape(file)) for file in files]
            if sizes[0] != sizes[1]:
                raise InputError(
                    f"{files[0]} has {sizes[0]} pixels, but its partner {files[1]} has "
                    f"{sizes[1]}. Give both images of a pair one size."
                )
            self._is_checked[index] = True

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        yield self._targets.fingerprint().encode()
        yield self._inputs.fingerprint().encode()


def read_conditions(folder_or_file: str | PathLike[str], condition: DataSpec) -> Pictures:
    """Read one image, or a folder or zip file of them, as in training. Of pairs, read input/."""
    path = Path(folder_or_file).expanduser()
    if not (condition.image and condition.bounded):
        raise InputError(
            "This GAN's conditions were not image files or uint8 images, so their scale is not "
            "known. Give them as a tensor: hamgan.sample(model, condition=tensor)."
        )
    if not path.exists():
        raise InputError(f"There is no file or folder {path.absolute()}. Give one with images.")
    if path.is_dir() or is_zip(path):
        store = open_store(path)
        names = store.names()
    else:
        store, names = Store(path.parent), [path.name]
    below = "input/" if any(name.startswith("input/") for name in names) else ""
    names = [name for name in names if name.startswith(below)]
    return Pictures(store, names, condition.shape[1:], condition.shape[0], below, cached_sides=0)


def _by_stem(store: Store, names: list[str], side: str) -> dict[str, str]:
    """Partners may differ in their format, as a PNG mask and a JPEG photo do."""
    found: dict[str, str] = {}
    for name in names:
        if name.startswith(f"{side}/"):
            stem = unicodedata.normalize("NFC", name.partition("/")[2].rpartition(".")[0])
            if found.setdefault(stem, name) != name:
                raise InputError(
                    f"{store.path} holds both {found[stem]} and {name}, which would share one "
                    "partner. Rename or remove one."
                )
    if not found:
        raise InputError(
            f"{store.path} has no images in {side}/. For pairs, put the conditions in input/ and "
            "the samples in target/, with matching names."
        )
    return found


def _check_partners(store: Store, own: dict[str, str], others: dict[str, str], side: str) -> None:
    if alone := [name for stem, name in own.items() if stem not in others]:
        more = f", nor have {len(alone) - 1} more" if len(alone) > 1 else ""
        raise InputError(
            f"{store.path / alone[0]} has no partner of the same name in {side}/{more}. "
            "Add the partner, or remove the image."
        )
