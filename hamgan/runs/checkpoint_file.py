"""Reads and writes checkpoint files."""

import io
import warnings
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from hamgan.support.errors import InputError
from hamgan.support.files import (
    WriteError,
    as_path,
    check_is_checkpoint_file,
    open_to_read,
    replacing,
)
from hamgan.support.formats import own_part


def read_checkpoint(path: str | PathLike[str]) -> dict[str, Any]:
    """Load a checkpoint of hamgan's, from a path or a URL."""
    check_is_checkpoint_file(path)
    with open_to_read(path) as file:
        checkpoint = load_tensors(file, path, "Give a checkpoint that hamgan wrote.")
    own_part(checkpoint, str(path))
    return checkpoint


def load_tensors(file: BinaryIO, path: str | PathLike[str], fix: str) -> Any:
    """Load a file of `torch.save` with `weights_only`, which runs no code from the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can fail in any way
        raise InputError(
            f"{path} cannot be read: it is cut short, or damaged, or holds more than tensors and "
            f"plain values ({type(error).__name__}). {fix}"
        ) from error


class SafeCheckpointIO(TorchCheckpointIO):
    """Saves atomically. Lightning's plugin uses the temp folder, and hides a PermissionError."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()  # torch.save would report a full disk as a bare RuntimeError
        torch.save(checkpoint, content)
        content.seek(0)
        if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(content):
            raise WriteError(
                f"The checkpoint would hold {', '.join(unsafe)}, so it could not be loaded again. "
                "Keep only tensors, numbers, strings, lists and dicts in saved state and in "
                "save_hyperparameters()."
            )
        with replacing(as_path(path)) as file:
            file.write(content.getbuffer())

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
