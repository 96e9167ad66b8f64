"""Recognises how sets of images are laid out: in wrapping folders, in splits, and beside masks.

A name is a picture's path within its folder or zip file.
"""

import re
from collections import defaultdict
from itertools import takewhile
from pathlib import Path
from unicodedata import normalize

from hamgan.support.errors import InputError, warn

Folders = tuple[str, ...]

_SPLIT = re.compile(
    r"(?i)(?:.+[-_ ])?(train|val|test|eval|dev|pred|unlabel+ed)(?:ing|id|idation|uation|iction)?"
    r"(?:[-_ ]?(?:set|data|dataset|split|images|imgs?|\d+))?"
)
_SPLIT_AND_DOMAIN = re.compile(r"(train|val|test)_?([AB])")  # as for CycleGAN
_IMAGES = re.compile(r"(?i)(.+[-_ ])?(images?|imgs?|photos|rgb)|JPEGImages|leftImg8bit")
_ANNOTATION = (
    r"masks?|labels?|annotations?|anno|seg|segmentations?|gt|ground_?truths?|trimaps?|inst"
)
_ANNOTATIONS = re.compile(rf"(?i)(.+[-_ ])?({_ANNOTATION})|Segmentation(Class|Object)|gtFine")
_ANNOTATION_ENDING = re.compile(rf"(?i)(?<=[^/])[-_.]({_ANNOTATION})$")


def folders_of(names: list[str]) -> list[Folders]:
    """Return the folders above each picture, but for those that wrap all of them."""
    paths = [tuple(normalize("NFC", name).split("/")[:-1]) for name in names]
    known = {path: sum(map(_with_domain_apart, path), ()) for path in set(paths)}
    return unwrapped([known[path] for path in paths])


def unwrapped(paths: list[Folders]) -> list[Folders]:
    depth = len(_shared(set(paths)))
    return [path[depth:] for path in paths]


def wrapper_of(names: list[str]) -> str:
    """Return the folders that hold all of the names, with a slash after each."""
    return "".join(f"{each}/" for each in _shared({tuple(name.split("/")[:-1]) for name in names}))


def split_kind(name: str) -> str | None:
    """Return "train" for train2017 or seg_train, "val" for validation, and so on."""
    found = _SPLIT.fullmatch(name)
    return found[1].lower() if found else None


def splits_of(names: list[str]) -> list[tuple[str, Folders]]:
    """Return each picture's split, or "" if it has none, and its other folders."""
    paths = folders_of(names)
    for level in 0, 1:  # above the classes, or below them
        kinds = [split_kind(name) for name in {path[level] for path in paths if path[level:]}]
        # A class may be called "train" too.
        if len(set(kinds) - {None}) > 1 and 2 * kinds.count(None) < len(kinds):
            return [("".join(p[level : level + 1]), p[:level] + p[level + 1 :]) for p in paths]
    return [("", path) for path in paths]


def in_split(names: list[str], wanted: str | None, origin: Path) -> list[str]:
    if wanted is None or not names:
        return names
    splits = [split for split, _ in splits_of(names)]
    if not any(splits):  # There may be only one, which wraps all.
        splits = [next(filter(split_kind, wrapper_of(names).split("/")), "")] * len(names)
    held = sorted(set(splits) - {""})
    alike = [each for each in held if split_kind(each) == (split_kind(wanted) or wanted)]
    if not (chosen := [wanted] if wanted in held else alike):
        fix = f"Choose from {', '.join(held)}" if held else "Leave out --data.split"
        raise InputError(f"{origin} has no split {wanted!r}. {fix}.")
    return [name for name, split in zip(names, splits, strict=True) if split in chosen]


def is_folder_of_images(name: str) -> bool:
    """Whether the folder's name says no more than that it holds images."""
    return bool(_IMAGES.fullmatch(name) or split_kind(name))


def annotation_folders(names: list[str]) -> dict[str, list[str]]:
    """Return each folder such as images/ that has masks/ or the like beside it, with those."""
    found: dict[str, list[str]] = {}
    for parent, children in _children(names).items():
        annotations = {c: match[1] or "" for c in children if (match := _ANNOTATIONS.fullmatch(c))}
        for child in children if annotations else []:
            images = _IMAGES.fullmatch(child)
            # train_labels/ belongs with train_img/, or with train/.
            topic = (images[1] or "")[:-1] if images else child if split_kind(child) else None
            beside = [name for name, prefix in annotations.items() if prefix[:-1] == topic]
            if beside := beside or list(annotations if images else []):
                found[f"{parent}{child}/"] = [f"{parent}{name}/" for name in beside]
    return found


def input_folders(names: list[str]) -> dict[str, list[str]]:
    """Return each outermost target/ that has input/ beside it, with that."""
    parents = [key for key, held in _children(names).items() if {"input", "target"} <= set(held)]
    depth = min((parent.count("/") for parent in parents), default=0)
    return {f"{p}target/": [f"{p}input/"] for p in parents if p.count("/") == depth}


def folder_among(name: str, folders: set[str]) -> str | None:
    """Return the outermost of these folders that holds the picture."""
    above = (name[: slash.end()] for slash in re.finditer("/", name))
    return next((folder for folder in above if folder in folders), None)


def without_annotation_ending(stem: str) -> str:
    return _ANNOTATION_ENDING.sub("", stem)


def without_annotations(names: list[str], origin: Path) -> list[str]:
    """Leave out masks/ beside images/, and a_mask.png beside a.jpg."""
    folders = {folder for beside in annotation_folders(names).values() for folder in beside}
    stems = [name.rpartition(".")[0] for name in names]
    known = set(stems)
    left_out = {
        name
        for name, stem in zip(names, stems, strict=True)
        if (folders and folder_among(name, folders))
        or stem != without_annotation_ending(stem) in known
    }
    if left_out:
        warn(
            f"{len(left_out):,} images in {origin}, such as {min(left_out)}, are taken for masks "
            "or annotations and left out. To make images from a folder of masks, use --config "
            "pairs; to make masks, give their own folder."
        )
    return [name for name in names if name not in left_out]


def warn_of_mixtures(names: list[str], origin: Path) -> None:
    if len(splits := sorted({split for split, _ in splits_of(names)} - {""})) > 1:
        training = next((split for split in splits if split_kind(split) == "train"), splits[0])
        warn(
            f"{origin} holds the splits {', '.join(splits)}, whose images are all used. To keep "
            f"the others out, set --data.split {training}."
        )
    if {path[:1] for path in folders_of(names)} == {("input",), ("target",)}:
        warn(
            f"{origin} holds input/ and target/, whose images are all taken for samples. To "
            "train on them as pairs, use --config pairs, or --data.conditional paired."
        )


def _with_domain_apart(folder: str) -> Folders:
    found = _SPLIT_AND_DOMAIN.fullmatch(folder)
    return found.groups() if found else (folder,)


def _shared(paths: set[Folders]) -> Folders:
    levels = takewhile(lambda folders: len(set(folders)) == 1, zip(*paths, strict=False))
    return tuple(folders[0] for folders in levels)


def _children(names: list[str]) -> dict[str, list[str]]:
    """Return the subfolders of each folder, which is "" or ends in a slash."""
    children = defaultdict(set)
    for path in {tuple(name.split("/")[:-1]) for name in names}:
        for level, child in enumerate(path):
            children["".join(f"{each}/" for each in path[:level])].add(child)
    return {parent: sorted(held) for parent, held in children.items()}
