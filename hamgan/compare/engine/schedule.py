"""The numbers that a scheduler gives the optimiser, as a table with a row for each step."""

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hamgan.compare.engine.graph import Tensors
from hamgan.compare.engine.optimizers import Options
from hamgan.compare.engine.recording import record
from hamgan.data.sampling import Floats
from hamgan.solver.schedules import DecreasingLR
from hamgan.solver.solver import Solver
from hamgan.support.errors import NotTraceable
from hamgan.support.private import mark_stepped


class Schedule:
    """A row has each group's step size and its momentum, which for Adam is β1."""

    def __init__(self, solver: Solver) -> None:
        self._scheduler, self._layout = solver.scheduler, solver.layout
        self._groups = solver.optimizer.param_groups
        if isinstance(self._scheduler, ReduceLROnPlateau):
            raise NotTraceable("its scheduler follows a metric")
        self.is_constant = self._scheduler is None
        self._first = [dict(group) for group in self._groups]
        self._first_lr = solver.lr()
        mark_stepped(solver.optimizer)

    def first_row(self) -> Tensor:
        return torch.tensor([*map(_scheduled, self._first)], dtype=torch.float64)

    def rows(self, first: int, count: int) -> Floats:
        """It steps the scheduler just as often as `fit` would, since some fail past their end."""
        scheduler, rows = self._scheduler, []
        assert scheduler is not None
        if type(scheduler) is DecreasingLR and "step" not in vars(scheduler):
            # Stepping it would take longer than the training steps.
            table, steps = np.tile(self.first_row(), (count, 1, 1)), np.arange(first, first + count)
            for k, lr in enumerate(scheduler.base_lrs):
                table[:, k, 0] = scheduler.at(steps, float(lr))
            return table

        def advance(_: Tensors) -> Tensors:
            for _step in range(count):
                rows.append([*map(_scheduled, self._groups)])
                if [*map(_fixed, self._groups)] != fixed:
                    raise NotTraceable("its scheduler changes more than step sizes and momentum")
                scheduler.step()
            return {}

        fixed = [*map(_fixed, self._first)]
        record(advance, {}, "scheduler", forbidden=self._layout.parameters)
        table = np.array(rows)
        if not self._first_lr.ndim and (table[:, :, 0] != table[:, :1, 0]).any():
            raise NotTraceable("its scheduler makes equal step sizes differ")
        return table

    def groups(self, row: Tensor | None) -> list[Options]:
        """The optimiser's groups at the step that has this row."""
        groups = [dict(group) for group in self._first]
        for k, group in enumerate(groups if row is not None else ()):
            group["lr"], momentum = row[k]  # type: ignore[index]
            if "betas" in group:
                group["betas"] = momentum, group["betas"][1]
            elif group["momentum"]:
                group["momentum"] = momentum
        return groups

    def lr(self, row: Tensor | None) -> Tensor:
        """`Solver.lr` at that step."""
        if row is None:
            return self._first_lr
        sizes, layout = row[:, 0].to(self._layout.dtype), self._layout
        if not self._first_lr.ndim:
            return sizes[0]
        own = {id(p): sizes[k] for k, group in enumerate(self._first) for p in group["params"]}
        each = (own.get(id(p), sizes.new_zeros(())).expand(p.numel()) for p in layout.parameters)
        return torch.cat([*each])


def _scheduled(group: Options) -> tuple[float, float]:
    return float(group["lr"]), float(group["betas"][0] if "betas" in group else group["momentum"])


def _fixed(group: Options) -> Options:
    """What must stay as it is. Without momentum an optimiser keeps another state."""
    others = {"lr": 0, "params": len(group["params"]), "momentum": bool(group.get("momentum"))}
    return group | others | {"betas": group.get("betas", (0, 0))[1]}
