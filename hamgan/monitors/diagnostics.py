"""Shows why a run behaves as it does."""

import contextlib
import math

import lightning as L
import torch
from torch import Tensor

from hamgan.core.checks.first_pass import check_second_derivative
from hamgan.core.jacobian import Jacobian
from hamgan.games.trainer_support import callbacks_of, default_dtype
from hamgan.methods.base import Method
from hamgan.metrics.pictures import eigenvalue_plot
from hamgan.monitors import spectrum
from hamgan.monitors.base import Monitor
from hamgan.monitors.convergence import ConvergenceMonitor
from hamgan.support.errors import InputError, check_count

_DRAWS = 16
_SMALL = 1000  # parameters, up to which the closing check costs next to nothing
_FLAT = 0.12  # ‖∇H‖/(‖J‖‖ξ‖); satGAN's seeds are below it if stalled, and above it if not
_LEVEL = 3  # the most that H changes by over the second half of a stalled run
_AT_EQUILIBRIUM = 1e-6  # H/H0


class DiagnosticsMonitor(Monitor):
    """Logs J's leading eigenvalues, the share of rotation, and the variance of the direction.

    When a run ends, it also looks for a stall or an unstable equilibrium: always for a small game,
    and otherwise if `every` is set.

    Args:
        every: The steps between measurements, which take dozens of full passes. 0 is never.
        eigenvalues: The number of eigenvalues to find.
        verdict: Whether to make that check at the end.
    """

    def __init__(self, every: int = 0, eigenvalues: int = 6, verdict: bool = True) -> None:
        super().__init__(every)
        check_count("eigenvalues", eigenvalues)
        self.eigenvalues = eigenvalues
        self.verdict = verdict
        #: What the check found, and what to try; None if nothing.
        self.finding: str | None = None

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

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        super().on_train_end(trainer, pl_module)
        progress = next(iter(callbacks_of(trainer, ConvergenceMonitor)), None)
        self.finding = None
        if not (self.verdict and progress and progress.interval and progress.measures.exact):
            return
        if progress.field.projection:  # J says nothing of a point on the boundary
            return
        small = sum(progress.field.layout.sizes) <= _SMALL and self.data.in_memory
        if (small or self.interval) and "hamiltonian/relative" in progress.latest:
            assert progress.solver is not None
            self.field = progress.field
            self.field.begin()
            # A first-order method may have trained a game that has no second derivative.
            with default_dtype(trainer), contextlib.suppress(InputError):
                self.prepare()
                with self.field.jacobian(progress.solver.output()) as jacobian:
                    self.finding = self._diagnose(jacobian, progress)

    def _diagnose(self, jacobian: Jacobian, progress: ConvergenceMonitor) -> str | None:
        xi, relative = jacobian.xi, progress.latest["hamiltonian/relative"]
        if relative < _AT_EQUILIBRIUM:
            least = spectrum.eigenvalues(jacobian, 2, "SR").real.min(initial=0)
            # Beside a neutral equilibrium, real parts are of the order of the distance to it.
            blur = max(10 * math.sqrt(relative), torch.finfo(xi.dtype).eps ** 0.5)
            if least < -blur * spectrum.norm(jacobian):
                return (
                    f"It has reached an unstable equilibrium: J has an eigenvalue with the real "
                    f"part {least:.3g}, so the players would gain by leaving. Descending H cannot "
                    "tell. Try --method VRConsensus or Consensus with a small weight, or SGA."
                )
        elif _has_levelled_off(progress):
            gradient = jacobian.rmatvec(xi)
            if gradient.norm() < _FLAT * spectrum.norm(jacobian) * xi.norm():
                return (
                    f"It has stalled at a stationary point of H that is no equilibrium: ‖∇H‖ is "
                    f"{gradient.norm():.2g}, but ‖ξ‖ is {xi.norm():.2g}. Try --method VRConsensus "
                    "or Consensus, with a smaller weight if it has one, or another seed."
                )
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


def _has_levelled_off(progress: ConvergenceMonitor) -> bool:
    step, now = progress.latest_step, progress.latest["hamiltonian/value"]
    earlier = [value for at, value in progress.history if 0 < at <= step / 2]
    return bool(earlier) and earlier[-1] / _LEVEL < now < earlier[-1] * _LEVEL
