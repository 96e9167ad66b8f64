"""Shows why a run behaves as it does."""

import math

import lightning as L
import torch
from torch import Tensor

from hamgan.core.checks.first_pass import check_second_derivative
from hamgan.games.trainer_support import callbacks_of
from hamgan.methods.base import Method
from hamgan.metrics.pictures import eigenvalue_plot
from hamgan.monitors import spectrum
from hamgan.monitors.base import Monitor
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.support.errors import check_count

_DRAWS = 16


class DiagnosticsMonitor(Monitor):
    """Logs J's leading eigenvalues, the share of rotation, and the variance of the direction.

    If `every` is set, the end of a large game's run is examined as fully as a small game's.

    Args:
        every: The steps between measurements, which take dozens of full passes. 0 is never.
        eigenvalues: The number of eigenvalues to find.
        verdict: Whether to find out how the run ended.
    """

    def __init__(self, every: int = 0, eigenvalues: int = 6, verdict: bool = True) -> None:
        super().__init__(every)
        check_count("eigenvalues", eigenvalues)
        self.eigenvalues = eigenvalues
        self.verdict = verdict

    def prepare(self) -> None:
        check_second_derivative(self.field, "Turn the diagnostics off.")

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        self.field.begin()
        with self.field.jacobian(x) as jacobian:
            values = {"rotation": spectrum.rotation(jacobian)}
            found = spectrum.eigenvalues(jacobian, self.eigenvalues)
        if len(found):
            values |= {"largest_modulus": abs(found[0]), "least_real_part": found.real.min()}
            for writer in self.writers():
                writer.add_image("eigenvalues", eigenvalue_plot(found), step, dataformats="HWC")
        values["variance"] = self._variance(x, step)
        return {f"diagnostics/{name}": float(value) for name, value in values.items()}

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        for progress in callbacks_of(trainer, ConvergenceMonitor):
            progress.gives_verdict, progress.is_thorough = self.verdict, bool(self.interval)

    @property
    def finding(self) -> str | None:
        """Why the last run stalled, and what to try; None if it did not."""
        for method in callbacks_of(self.trainer, Method) if self.trainer else ():
            if method.outcome is not None and method.outcome.kind == "stalled":
                return str(method.outcome)
        return None

    def _variance(self, x: Tensor, step: int) -> float:
        """The mean of ‖d − mean d‖² over draws, with the method's state as it is."""
        solver, field = self.solver, self.field
        if solver is None or getattr(self.data, "stream", None):  # draws would use a stream up
            return math.nan
        state = solver.rule.start(field, x) if solver.state is None else solver.state
        draws = [self.data.draw(step + k).moved(x.device, x.dtype) for k in range(_DRAWS)]
        method = solver.method
        if solver.turns or type(getattr(method, "method", method)).direction is Method.direction:
            directions = [field.xi(x, draw.i) for draw in draws]
        else:
            directions = [method.direction(field, x, state, d, solver.lr())[0] for d in draws]
        return float(torch.stack(directions).var(0).sum())
