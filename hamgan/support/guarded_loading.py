"""Puts Lightning's `load_from_checkpoint` under the guard."""

from typing import IO, Any, Self

import torch

from hamgan.support.files import open_to_read
from hamgan.support.guard import checkpoint_config
from hamgan.support.trust import predates_trust


class GuardedLoading:
    """A base class. Lightning builds each `class_path` in a checkpoint's hyperparameters."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As Lightning's, with `weights_only` by default, and only the code that you trust."""
        if len(args) < 3 and kwargs.get("weights_only") is None:
            kwargs["weights_only"] = True  # Lightning would unpickle a file from the web
        with checkpoint_config(lambda: _predates_trust(checkpoint_path)):
            return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)  # type: ignore[misc]


def _predates_trust(source: str | IO[bytes]) -> bool:
    if hasattr(source, "seek"):
        source.seek(0)
        return predates_trust(torch.load(source, "meta", weights_only=True).get("hamgan", {}))
    with open_to_read(source) as file:
        return _predates_trust(file)
