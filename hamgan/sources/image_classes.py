"""Finds each image's class: in a file that is named, in the data set's own, or by its folder."""

import re
from collections import Counter
from pathlib import Path
from unicodedata import normalize

import torch
from torch import Tensor

from hamgan.sources import layouts
from hamgan.sources.label_files import LabelFile
from hamgan.sources.labels import listed, no_labels, number_classes
from hamgan.sources.parquet_images import ParquetStore
from hamgan.sources.picture_stores import PictureFile, Store, ZipStore
from hamgan.support.errors import InputError, warn

#: Those of StyleGAN's dataset_tool, and of Hugging Face's imagefolder.
_OWN_FILES = ("dataset.json", "metadata.csv", "metadata.jsonl", "metadata.parquet")
_LIKELY_FILES = (".csv", ".tsv", ".jsonl", ".xlsx")
_SHARD = re.compile(r"(?i)\d{5,}|(.*[-_ ])?(part|shard|batch|chunk|images)[-_ ]?\d+")

Labels = dict[str, str]  # by the picture's name


def find_classes(
    store: Store,
    names: list[str],
    version: int,
    file: str | Path | None = None,
    column: str | None = None,
    encoding: str | None = None,
) -> tuple[list[str], tuple[str, ...], Tensor]:
    """Return the pictures that have a class, the classes, and each picture's index among them."""
    if isinstance(store, ParquetStore):
        labels, classes = store.labels(names, column)
    elif found := _label_files(store, names, version, file, column, encoding):
        labels = {k: v for each in found for k, v in each.labels(column).items()}
        if not labels:
            raise no_labels(str(found[0]), "Fill them in")
        classes = _in_order(set(labels.values()))
    else:
        labels = _first_folders(store, names) if version == 1 else _class_folders(store, names)
        # As text, so 10 comes before 2: the order of torchvision's ImageFolder, and of stored runs.
        classes = number_classes(list(labels.values()), str(store.path))[0]
    if missing := [name for name in names if name not in labels]:
        warn(
            f"{len(missing):,} of the {len(names):,} images in {store.path} have no class and are "
            f"left out, such as {missing[0]}. Give them one, or train without classes."
        )
    kept, numbers = (
        [name for name in names if name in labels],
        {c: k for k, c in enumerate(classes)},
    )
    return kept, classes, torch.tensor([numbers[labels[name]] for name in kept])


def _label_files(
    store: Store,
    names: list[str],
    version: int,
    file: str | Path | None,
    column: str | None,
    encoding: str | None,
) -> list[LabelFile]:
    if file is not None:
        return [LabelFile(_named_file(store, file), store, names, encoding)]
    found = []
    for own in store.other_files if version > 1 else []:
        if own.rpartition("/")[2] in _OWN_FILES:
            folder = own[: own.rfind("/") + 1]
            if below := [name for name in names if name.startswith(folder)]:
                found.append((PictureFile(store, own), below))
    has_folders = any(folders for _, folders in layouts.splits_of(names))
    files = []
    for own_file, below in found:
        # Beside class folders, such a file may hold captions or sizes, or be something else.
        is_optional = has_folders and column is None
        if (read := LabelFile.if_labels(own_file, store, below, encoding, is_optional)) is not None:
            files.append(read)
    if column is not None and not files:
        raise InputError(
            f"--data.label_column names a column, but {store.path} has no metadata.csv. Name the "
            "file with --data.labels."
        )
    return files


def _named_file(store: Store, file: str | Path) -> PictureFile:
    if (path := Path(file).expanduser()).is_file():
        return PictureFile(Store(path.parent), path.name)
    inside = [name for name in store.other_files if f"/{name}".endswith(f"/{path.as_posix()}")]
    if not inside:
        raise InputError(
            f"There is no file {path.absolute()}, nor {file} in {store.path}. Give --data.labels "
            "the path of a file of image names and labels."
        )
    return PictureFile(store, min(inside, key=len))


def _in_order(classes: set[str]) -> tuple[str, ...]:
    are_numbers = all(re.fullmatch(r"-?\d+", name) for name in classes)
    return tuple(sorted(sorted(classes), key=int) if are_numbers else sorted(classes))


def _first_folders(store: Store, names: list[str]) -> Labels:
    wrapper = layouts.wrapper_of(names) if isinstance(store, ZipStore) else ""
    if loose := [name for name in names if "/" not in name.removeprefix(wrapper)]:
        raise _no_class(store, loose[0])
    return {name: normalize("NFC", name.removeprefix(wrapper).split("/")[0]) for name in names}


def _class_folders(store: Store, names: list[str]) -> Labels:
    """The classes are the outermost folders that differ, in the training split if there is one."""
    located = layouts.splits_of(names)
    sizes = Counter(split for split, _ in located)
    main = max(sizes, key=lambda split: (layouts.split_kind(split) == "train", sizes[split]))
    own = {name: path for name, (split, path) in zip(names, located, strict=True) if split == main}
    paths = dict(zip(own, layouts.unwrapped(list(own.values())), strict=True))
    if not any(paths.values()) and len(sizes) == 1:
        return _one_class(store, names)
    if loose := [name for name, path in paths.items() if not path]:
        raise _no_class(store, loose[0])
    labels = {name: path[0] for name, path in paths.items()}
    classes = set(labels.values())
    for name, (_, path) in zip(names, located, strict=True):
        if name not in labels and (known := [folder for folder in path if folder in classes]):
            labels[name] = known[0]
    _warn_if_doubtful(store, sorted(classes), {path[:2] for path in paths.values() if path[1:]})
    return labels


def _one_class(store: Store, names: list[str]) -> Labels:
    folder = normalize("NFC", layouts.wrapper_of(names)[:-1].rpartition("/")[2])
    if not folder or isinstance(store, ZipStore) or layouts.is_folder_of_images(folder):
        raise _no_class(store, names[0])
    warn(f"{store.path} has only one class, {folder}. {_fix(store)}, or train without classes.")
    return dict.fromkeys(names, folder)


def _warn_if_doubtful(store: Store, classes: list[str], nested: set[layouts.Folders]) -> None:
    if all(map(_SHARD.fullmatch, classes)):
        doubt = "but may be mere shards"
    elif len(nested) > len(classes) or {path[1] for path in nested if path[0] != path[1]} & {
        *classes
    }:
        doubt = f"and not those inside them, such as {'/'.join(min(nested))}"
    else:
        return
    warn(
        f"The folders {listed(classes, 4)} of {store.path} are taken for its classes, {doubt}. "
        f"{_fix(store)}, if these are not the classes."
    )


def _no_class(store: Store, name: str) -> InputError:
    return no_labels(str(store.path / name), _fix(store))


def _fix(store: Store) -> str:
    likely = (name for name in store.other_files if name.lower().endswith(_LIKELY_FILES))
    return (
        "Put each image in a subfolder named for its class, or list images and labels in a file, "
        f"as in --data.labels {next(likely, 'labels.csv')}"
    )
