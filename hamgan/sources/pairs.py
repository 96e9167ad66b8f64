"""Pairs of pictures, from input/ and target/, and the conditions that a trained GAN is given."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hamgan.sources import layouts
from hamgan.sources.image_cache import Mapper
from hamgan.sources.image_files import RANGES, read_header
from hamgan.sources.image_folder import HEADERS_READ, Pictures
from hamgan.sources.image_survey import Headers, ImageOptions, cropped_share
from hamgan.sources.labels import listed
from hamgan.sources.picture_stores import Store, ZipStore, is_zip, open_store
from hamgan.sources.source import Source, spread
from hamgan.sources.spec import DataSpec
from hamgan.sources.values import range_of, rescaled
from hamgan.support.errors import InputError, warn


class PairedFolder(Source):
    """Samples from target/ or images/, each with the condition of its name in input/ or masks/."""

    def __init__(self, path: Path, split: str | None = None, **options: Any) -> None:
        store, given = open_store(path), ImageOptions(**options)
        partners = _partners(store, store.names())
        names = layouts.in_split(sorted(partners, key=_plain), split, path)
        self._targets = Pictures(store, names, given, cached_sides=2)
        given = replace(given, image_size=self._targets.spec.shape[1:])
        self._inputs = Pictures(store, [partners[name] for name in names], given, cached_sides=2)
        self._is_checked = np.zeros(len(self), bool)
        self._check_sizes(spread(len(self), HEADERS_READ))
        self.spec = replace(self._targets.spec, condition=self._inputs.spec)
        layouts.warn_of_mixtures(names, path)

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
            sizes = [_size(read_header(file).shape) for file in files]
            if sizes[0] != sizes[1]:
                raise InputError(
                    f"{files[0]} has {sizes[0]} pixels, but its partner {files[1]} has "
                    f"{sizes[1]}. Give both images of a pair one size."
                )
            self._is_checked[index] = True

    def fingerprint_parts(self) -> Iterator[Tensor | bytes | None]:
        yield self._targets.fingerprint().encode()
        yield self._inputs.fingerprint().encode()


class Conditions(Pictures):
    """The pictures that a trained GAN is given, sized and scaled as its conditions were."""

    def __init__(self, store: Store, names: list[str], below: str, trained: DataSpec) -> None:
        channels, *size = trained.shape
        options = ImageOptions(size, channels, trained.resample or None)
        super().__init__(store, names, options, below, cached_sides=0)
        # White is white at any depth. A range that was chosen is in the files' own units.
        is_depth = trained.bounded and self.spec.bounded and range_of(trained) in RANGES.values()
        self._wanted = self.spec if is_depth else trained

    def take(self, indices: Tensor) -> tuple[Tensor, None]:
        return rescaled(super().take(indices)[0], self.spec, self._wanted), None

    def say_what_is_lost(self, headers: Headers) -> None:
        shape = self.spec.shape
        file = max(headers, key=lambda each: cropped_share(headers[each], shape))
        if (share := cropped_share(headers[file], shape)) > 0.01:
            warn(
                f"{file} has {_size(headers[file].shape)} pixels, and this GAN takes "
                f"{_size(shape)}, so it is scaled and cropped about its centre, which cuts off "
                f"{share:.0%}. To keep all of it, pad it or cut it into tiles."
            )
        if coloured := [file for file, header in headers.items() if header.shape[0] > shape[0]]:
            warn(f"{coloured[0]} is in colour, and is turned grey, as this GAN's conditions were.")


def read_conditions(folder_or_file: str | PathLike[str], condition: DataSpec) -> Pictures:
    """Read one image, or a folder or zip file of them, as in training. Of pairs, read input/."""
    path = Path(folder_or_file).expanduser()
    if not (condition.image and (condition.bounded or condition.resample)):
        raise InputError(
            "This GAN's conditions were not image files or uint8 images, so their scale is not "
            "known. Give them as a tensor: hamgan.sample(model, condition=tensor)."
        )
    if not path.exists():
        raise InputError(f"There is no file or folder {path.absolute()}. Give one with images.")
    if not (path.is_dir() or is_zip(path)):
        return Conditions(Store(path.parent), [path.name], "", condition)
    store = open_store(path)
    names = store.names()
    below = layouts.wrapper_of(names) if isinstance(store, ZipStore) else ""
    folders = {folder for beside in _sides(names).values() for folder in beside}
    if any(name.startswith(f"{below}input/") for name in names):
        folders = {f"{below}input/"}
    if folders:
        names = [name for name in names if layouts.folder_among(name, folders)]
        below = layouts.wrapper_of(list(folders))
    return Conditions(store, names, below, condition)


def _sides(names: list[str]) -> dict[str, list[str]]:
    """Return each folder of samples, with the folders beside it that could hold conditions."""
    return layouts.input_folders(names) or layouts.annotation_folders(names)


def _partners(store: Store, names: list[str]) -> dict[str, str]:
    """Return the condition of each sample."""
    if not (sides := _sides(names)):
        lacking = "target" if any("/input/" in f"/{name}" for name in names) else "input"
        raise InputError(
            f"{store.path} has no images in {lacking}/. For pairs, put the conditions in input/ "
            "and the samples in target/, with matching names."
        )
    held: dict[str, list[str]] = {f: [] for key, beside in sides.items() for f in (key, *beside)}
    folders = set(held)
    for name in names:
        if folder := layouts.folder_among(name, folders):
            held[folder].append(name)
    partners: dict[str, str] = {}
    for samples, (conditions, *others) in sides.items():
        if others:
            raise InputError(
                f"The conditions in {store.path} could be {listed([conditions, *others])}. "
                f"Rename the right one to input/, and {samples} to target/."
            )
        targets, inputs = (_by_stem(store, held[side], side) for side in (samples, conditions))
        if not inputs.keys() & targets.keys():  # as with a.jpg and a_mask.png
            inputs = {layouts.without_annotation_ending(k): name for k, name in inputs.items()}
        _check_partners(store, inputs, targets, samples)
        _check_partners(store, targets, inputs, conditions)
        partners |= {name: inputs[stem] for stem, name in targets.items()}
    return partners


def _by_stem(store: Store, names: list[str], folder: str) -> dict[str, str]:
    """Partners may differ in their format, as a PNG mask and a JPEG photo do."""
    found: dict[str, str] = {}
    for name in names:
        stem = _plain(name.removeprefix(folder).rpartition(".")[0])
        if found.setdefault(stem, name) != name:
            raise InputError(
                f"{store.path} holds both {found[stem]} and {name}, which would share one "
                "partner. Rename or remove one."
            )
    return found


def _check_partners(store: Store, own: dict[str, str], others: dict[str, str], folder: str) -> None:
    if alone := [name for stem, name in own.items() if stem not in others]:
        more = f", nor have {len(alone) - 1} more" if len(alone) > 1 else ""
        raise InputError(
            f"{store.path / alone[0]} has no partner of the same name in {folder}{more}. "
            "Add the partner, or remove the image."
        )


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[2]}×{shape[1]}"


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name)
