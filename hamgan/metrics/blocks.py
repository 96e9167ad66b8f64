"""Compares every row with every other, a block at a time, so that memory stays bounded."""

from collections.abc import Iterator

from torch import Tensor

from hamgan.support.progress import progress_bar

ROWS_AT_ONCE = 1024


def blocks(rows: Tensor, task: str = "") -> Iterator[Tensor]:
    """Yield the rows in blocks of float64. A `task` that takes long shows its progress."""
    if not task:
        yield from (block.double() for block in rows.split(ROWS_AT_ONCE))
        return
    with progress_bar(total=len(rows), desc=task, unit="sample", delay=3, leave=False) as bar:
        for block in blocks(rows):
            yield block
            bar.update(len(block))


def mean_of(rows: Tensor) -> Tensor:
    return sum(block.sum(0) for block in blocks(rows)) / len(rows)  # type: ignore[return-value]
