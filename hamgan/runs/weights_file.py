"""Finds a network's weights in a file that another program saved."""

import argparse
import re
from collections.abc import Iterator, Mapping
from pathlib import PosixPath, WindowsPath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hamgan.runs.checkpoint_file import load_tensors
from hamgan.support.errors import InputError
from hamgan.support.files import check_is_checkpoint_file, open_to_read

Weights = dict[str, Tensor]

#: What DataParallel, DDP, DeepSpeed and torch.compile put into names.
_WRAPPERS = "module", "_orig_mod", "_forward_module"
_AVERAGE = re.compile(r"(?i)(?<![a-z])ema(?![a-z])|avg|average")
_FIX = (
    "A whole pickled model is never loaded, since that runs code. Where you trust it, save its "
    'weights alone, with torch.save(model.state_dict(), "weights.pth").'
)


def split_entry(given: str) -> tuple[str, str]:
    """`run.pt:g_ema` names one entry of a file."""
    found = re.fullmatch(r"(.*\.\w+):([\w.-]+)", given)
    return (found[1], found[2]) if found else (given, "")


def network_weights(given: str, own: Weights) -> tuple[Weights, Weights | None]:
    """The file's weights for the network whose state dict is `own`, and its moving average.

    The network is the entry, at any depth, that has the most of those names and shapes.
    """
    path, wanted = split_entry(given)
    found = {_unwrapped(name): value for name, value in _tensors(_read(path))}
    own_names = {_unwrapped(name): name for name in own}
    entries = {""} | {name[: dot.end()] for name in found for dot in re.finditer(r"\.", name)}
    if wanted:
        entries = {entry for entry in entries if f".{_unwrapped(wanted)}." in f".{entry}"}
    if not found or not entries:
        tops = ", ".join(sorted({name.partition(".")[0] for name in found})[:12]) or "no tensors"
        raise InputError(f"{path} has no weights{wanted and f' under {wanted}'}. It holds {tops}.")

    def fit(entry: str) -> tuple[int, int, int]:
        pairs = [
            (found[entry + k], own[name]) for k, name in own_names.items() if entry + k in found
        ]
        alike = sum(a.shape == getattr(b, "shape", None) for a, b in pairs)
        return alike, len(pairs), 0 if pairs else -len(entry)  # if none fits, the outermost

    def weights_in(entry: str) -> Weights:
        inner = {k.removeprefix(entry): v for k, v in found.items() if k.startswith(entry)}
        return {own_names.get(name, name): value for name, value in inner.items()}

    best_fit = max(map(fit, entries))
    best = sorted(entry for entry in entries if fit(entry) == best_fit)
    if len(best) == 1 or not best_fit[0]:
        return weights_in(best[0]), None
    plain = [entry for entry in best if not _AVERAGE.search(entry)]
    if len(best) == 2 and len(plain) == 1:
        return weights_in(plain[0]), weights_in(next(e for e in best if e != plain[0]))
    names = [entry.rstrip(".") for entry in best]
    raise InputError(
        f"{path} holds several networks that fit: {', '.join(names[:12])}. "
        f"Name one, as in {path}:{names[-1]}."
    )


def _read(path: str) -> Any:
    check_is_checkpoint_file(path)
    with open_to_read(path) as file:
        is_safetensors = file.read(9)[8:] == b"{"  # a length, and then a header of JSON
        file.seek(0)
        if is_safetensors:
            return _safetensors(file.read(), path)
        with torch.serialization.safe_globals(_plain_classes()):
            return load_tensors(file, path, _FIX)


def _safetensors(content: bytes, path: str) -> dict[str, Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load

    try:
        return load(content)
    except SafetensorError as error:
        raise InputError(f"{path} is cut short, or damaged ({error}). Copy it again.") from error


def _plain_classes() -> list[Any]:
    """Training checkpoints often keep their options and best score in these. They run no code."""
    scalar, array = np.float64().__reduce__()[0], np.zeros(0).__reduce__()[0]
    dtypes = [type(np.dtype(code)) for code in "?bBhHiIlLefd"]
    of_numpy_1 = [(f, f"numpy.core.multiarray.{f.__name__}") for f in (scalar, array)]  # type: ignore[union-attr]
    of_numpy = [scalar, array, np.ndarray, np.dtype, *dtypes, *of_numpy_1]
    return [argparse.Namespace, PosixPath, WindowsPath, *of_numpy]


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield name.lstrip("."), value
    elif isinstance(value, Mapping | list | tuple):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(inner, f"{name}.{key}")


def _unwrapped(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)
