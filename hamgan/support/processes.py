"""The processes of one run, and the sums between them."""

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from hamgan.support.devices import in_float64


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    count: int = 1

    def share(self, n: int) -> range:
        """Return this process's part of n items. The parts differ in length by one at most."""
        return range(n * self.rank // self.count, n * (self.rank + 1) // self.count)

    def sum(self, value: Tensor) -> Tensor:
        """Sum over the processes, in place."""
        if self.count > 1:
            dist.all_reduce(value)
        return value

    def read(self, *scalars: Tensor) -> list[float]:
        """Return each scalar's sum over the processes, synchronising with the device once."""
        if self.count == 1 and scalars[0].is_cpu:
            return [scalar.item() for scalar in scalars]
        # A loss that is a constant may be on the CPU.
        together = torch.stack([scalar.to(scalars[0].device) for scalar in scalars])
        return self.sum(in_float64(together)).tolist()

    def mean(self, value: Tensor) -> Tensor:
        return value if self.count == 1 else self.sum(value / self.count)

    def agree(self, buffers: dict[str, Tensor]) -> dict[str, Tensor]:
        """Broadcast the first process's buffers, as DDP does, with one call for each dtype."""
        if self.count == 1:
            return buffers
        agreed: dict[str, Tensor] = {}
        for dtype in dict.fromkeys(buffer.dtype for buffer in buffers.values()):
            same = {name: b.detach() for name, b in buffers.items() if b.dtype == dtype}
            flat = torch.cat([buffer.flatten() for buffer in same.values()])
            dist.broadcast(flat, src=0)
            parts = flat.split([buffer.numel() for buffer in same.values()])
            agreed |= {n: p.view_as(same[n]) for n, p in zip(same, parts, strict=True)}
        return agreed
