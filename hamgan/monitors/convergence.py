"""Logs H, the distances, the losses and the cost."""

import logging
from typing import Any

from torch import Tensor

from hamgan.monitors.base import Monitor
from hamgan.monitors.measures import EXACT_UP_TO, SUBSET, Measures
from hamgan.support.errors import check_count

log = logging.getLogger("hamgan")


class ConvergenceMonitor(Monitor):
    """Logs H over the whole data set, the distances to a known answer, the losses and the cost.

    Args:
        every: Steps between measurements; 0 turns them off. By default 100, or more where the
            data is so large that measuring would take a tenth of the run.
        exact_up_to: While training on more components than this, log an unbiased estimate of H.
    """

    def __init__(self, every: int | None = None, exact_up_to: int = EXACT_UP_TO) -> None:
        super().__init__(every)
        check_count("exact_up_to", exact_up_to, least=0)
        self.exact_up_to = exact_up_to
        self.initial: dict[str, float] = {}
        #: (step, H) at ever wider intervals, so that it stays short.
        self.history: list[tuple[int, float]] = []

    def default_interval(self) -> int:
        measured = self.data.size if self.data.size <= self.exact_up_to else 2 * SUBSET
        batches = measured / max(self.data.total_batch_size, 50)
        return 100 * max(1, round(batches / 25))

    def prepare(self) -> None:
        training = self.solver is not None
        self.measures = Measures(self.field, self.exact_up_to if training else self.data.size)
        self.measures.initial = self.initial
        if not self.measures.exact and self.data.processes.rank == 0:
            log.info(
                f"H is logged as an unbiased estimate from {2 * SUBSET:,} of the "
                f"{self.data.size:,} components. `validate` computes it exactly."
            )

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        if self.solver is None:
            return self.measures.at(x, step, int(self.latest.get("cost/gradients", 0)))
        values = self.measures.at(x, step, self.solver.cost)
        self.initial = self.measures.initial
        if step == 0:
            self.history = []
        if not self.history or step >= 1.1 * self.history[-1][0]:
            self.history.append((step, values["hamiltonian/value"]))
        return values | self.solver.method.choice.bounds(step)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "initial": self.initial,
            "history": self.history,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.initial = state_dict["initial"]
        self.history = list(state_dict["history"])
