"""Logs H, the distances, the losses and the cost."""

import logging
import sys
from itertools import pairwise
from typing import Any

import lightning as L
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from hamgan.games.trainer_support import callbacks_of, default_dtype
from hamgan.methods.base import Method
from hamgan.methods.implicit import Implicit
from hamgan.monitors.base import Monitor
from hamgan.monitors.measures import (
    EXACT_UP_TO,
    SUBSET,
    Measures,
    has_large_samples,
    large_sample_interval,
)
from hamgan.monitors.verdict import Verdict, own_outcome
from hamgan.solver.outcome import Outcome
from hamgan.solver.solver import Solver
from hamgan.support.errors import check_count, warn
from hamgan.support.randomness import seeded

log = logging.getLogger("hamgan")

_RISES, _FAR = 4, 100  # measurements in a row, and a multiple of the first H


class ConvergenceMonitor(Monitor):
    """Logs H over the whole data set, the distances to a known answer, the losses and the cost.

    At the end it says how the run ended, warns of a stall, and sets the method's `outcome`.

    Args:
        every: The steps between measurements; 0 turns them off. By default it is 100, or more
            where the data is so large that measuring would take a tenth of the run. For Implicit
            it is 1.
        exact_up_to: While training on more components than this, log an unbiased estimate of H.
            Left at its default, H is also estimated for large samples, such as images.
    """

    def __init__(self, every: int | None = None, exact_up_to: int = EXACT_UP_TO) -> None:
        super().__init__(every)
        check_count("exact_up_to", exact_up_to, least=0)
        self.exact_up_to = exact_up_to
        self.initial: dict[str, float] = {}
        #: (step, H) at ever wider intervals, so that it stays short.
        self.history: list[tuple[int, float]] = []
        #: Whether to find the method's `outcome`, and to do so in full for a large game.
        self.gives_verdict, self.is_thorough = True, False
        #: Whether to say it. A command says it in its own last line.
        self.announces = True

    def default_interval(self) -> int:
        if self._follows_implicit():
            return 1
        measured = self.data.size if self.data.size <= self.exact_up_to else 2 * SUBSET
        batches = measured / max(self.data.total_batch_size, 50)
        least = large_sample_interval(self.data) if has_large_samples(self.data) else 100
        return max(least, 100 * round(batches / 25))

    def prepare(self) -> None:
        is_exact = self.solver is None or self._follows_implicit()
        self.measures = Measures(self.field, sys.maxsize if is_exact else self.exact_up_to)
        self.measures.initial = self.initial
        self._has_warned = False
        if not self.measures.exact and self.data.processes.rank == 0:
            most = min(2 * self.measures.subset_size(sys.maxsize), self.data.size)
            log.info(
                f"H is logged as an unbiased estimate, from up to {most:,} of the "
                f"{self.data.size:,} components. `validate` computes it exactly."
            )

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        if self.solver is None:
            return self.measures.at(x, step, int(self.latest.get("cost/gradients", 0)))
        values = self.measures.at(x, step, self.solver.cost)
        self.initial = self.measures.initial
        if step == 0:
            self.history = []
        # A run that was resumed must have the history of one that was not.
        is_extra = self.final and step % self.interval != 0
        if not self.history or (step >= 1.1 * self.history[-1][0] and not is_extra):
            self.history.append((step, values["hamiltonian/value"]))
            if not self._follows_implicit():  # H rises on its way out of an unstable point.
                self._notice_rise()
        return values | self.solver.method.choice.bounds(step)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        super().on_train_end(trainer, pl_module)
        method = callbacks_of(trainer, Method)[0]
        with default_dtype(trainer), seeded(0, method.solver.layout.device):
            method.outcome = outcome = self._outcome(trainer, method.solver)
        if outcome is None or not (self.announces and trainer.is_global_zero):
            return
        if outcome.kind == "stalled" and method.checks != "off":
            warn(str(outcome))
        else:
            rank_zero_info(str(outcome))

    def _outcome(self, trainer: L.Trainer, solver: Solver) -> Outcome | None:
        if not self.gives_verdict:
            return own_outcome(solver)
        has_steps_left = trainer.should_stop and trainer.global_step != trainer.max_steps
        if not (self.interval and self.history):
            return Verdict(solver, None, [], False, False, has_steps_left).outcome()
        history = [*self.history, (self.latest_step, self.latest["hamiltonian/value"])]
        evidence = history, self.measures.exact, self.is_thorough, has_steps_left
        return Verdict(solver, self.field, *evidence).outcome()

    def _follows_implicit(self) -> bool:
        """Each of its steps takes many full passes, so one more is cheap."""
        return self.trainer is not None and bool(callbacks_of(self.trainer, Implicit))

    def _notice_rise(self) -> None:
        """A GAN's H may grow many times over at first, but then it levels off."""
        assert self.solver is not None
        values = [value for _, value in self.history]
        last = values[-_RISES - 1 :]
        rising = len(last) > _RISES and all(0 < a * 1.2 < b for a, b in pairwise(last))
        is_far = values[-1] > _FAR * abs(values[0]) and last[-1] > _FAR**0.5 * last[0]
        if rising and is_far and not self._has_warned and self.solver.method.checks != "off":
            self._has_warned = True
            warn(
                f"H keeps rising: at step {self.history[-1][0]:,} it is {values[-1]:.2g}, from "
                f"{values[0]:.2g}. The run is diverging. Try a smaller step size (--method.lr), "
                "or Consensus with a larger weight."
            )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "initial": self.initial,
            "history": self.history,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.initial = state_dict["initial"]
        self.history = list(state_dict["history"])
