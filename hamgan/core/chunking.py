"""The batches of a full pass."""

from collections.abc import Iterable
from typing import Any

from hamgan.core.draw import Batch, Indices


class Chunks:
    def __call__(self, field: Any, subset: Indices | None) -> Iterable[Batch]:
        layout = field.layout
        return (chunk.to(layout.device, layout.dtype) for chunk in field.data.chunks(subset))
