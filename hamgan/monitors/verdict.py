"""Decides how a run ended. docs/diagnostics.md has the rules."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch

from hamgan.core.checks.first_pass import check_second_derivative
from hamgan.core.field import Field
from hamgan.methods.implicit import Implicit
from hamgan.monitors.examination import Examination
from hamgan.solver.implicit.stepping import Ending
from hamgan.solver.outcome import Outcome
from hamgan.solver.solver import Solver
from hamgan.support.errors import InputError

_SMALL = 1000  # parameters, up to which an examination costs next to nothing
_NEAR, _SOLVED = 1e-6, 1e-8  # H/H0
_CLOSE = 1e-4  # the length of a Newton step, as a share of x
_LEVEL = 3  # the most that H changes by, over the second half of a run that has levelled off

_ACCEPT = "--method.avoid_unstable false"
_AT_ROUNDING = Outcome("solved", "H is at the level of rounding, so more steps would add nothing.")
_ENDINGS = {
    Ending.ROUNDING: _AT_ROUNDING,
    Ending.NOT_SMOOTH: Outcome(
        "stalled",
        "no step, however short, changes ξ as J says it should. The losses have a kink here (abs, "
        "ReLU, max), stop being finite, or have a wrong second derivative. Make them smooth, put "
        "bounds in Game.project, or try Extragradient.",
    ),
    Ending.UNBOUNDED: Outcome(
        "stalled",
        "no step of any length lowers H, so the game seems to have no solution. Look for a player "
        "that gains without limit, or constraints that cannot all hold. Try a ridge or a bound.",
    ),
    Ending.IDLE: Outcome(
        "stalled",
        "neither H nor x has changed for ten steps. Check that the game is smooth and has a "
        "solution. Try float64 (--trainer.precision 64-true), or another start.",
    ),
    Ending.RUNAWAY: Outcome(
        "stalled",
        "the parameters grow without bound, so the game seems to have no stable solution. Try a "
        f"ridge or a bound, or {_ACCEPT} to accept an unstable one.",
    ),
}


@dataclass
class Verdict:
    """The evidence at the end of a run.

    Attributes:
        field: A monitor's own, whose passes leave the run alone. None if H was not measured.
        history: (step, H), with the start first and the end last.
        is_exact: Whether those values of H are exact, and not estimates.
        is_thorough: Whether a large game is examined as a small one is.
    """

    solver: Solver
    field: Field | None
    history: list[tuple[int, float]]
    is_exact: bool
    is_thorough: bool
    has_steps_left: bool

    def outcome(self) -> Outcome:
        ending = own_outcome(self.solver)
        if ending is not None and ending.kind == "stalled":
            return ending
        if self._is_worth_examining(ending):
            # A first-order method may have trained a game that has no second derivative.
            with suppress(InputError):
                ending = self._examined(ending)
        if ending is None and self.is_exact and self._relative <= self._eps**2:
            return _AT_ROUNDING
        return ending or self._unfinished(self._advice())

    @property
    def _eps(self) -> float:
        return torch.finfo(self.solver.layout.dtype).eps

    @property
    def _relative(self) -> float:
        if self.field is None:
            return math.nan
        first, last = self.history[0][1], self.history[-1][1]
        return last / first if first > 0 else 1.0 if last else 0.0

    @property
    def _is_neural_gan(self) -> bool:
        """Such a game is judged by its samples. Its H need not fall, and its J is near singular."""
        return "QualityMonitor" in self.solver.game.default_monitors

    def _is_worth_examining(self, ending: Outcome | None) -> bool:
        data = self.solver.data
        if self.field is None or data.not_finite or self._is_neural_gan:
            return False
        is_cheap = data.in_memory and (self.is_exact or self.solver.method.full_pass)
        if self.is_thorough or (is_cheap and sum(self.solver.layout.sizes) <= _SMALL):
            return True
        return ending is None and self.is_exact and self._relative < _SOLVED

    def _examined(self, ending: Outcome | None) -> Outcome | None:
        field, x = self.field, self.solver.output()
        assert field is not None
        field.begin()
        check_second_derivative(field, "")
        with field.jacobian(x) as jacobian:
            if not self.is_exact:
                exact = float(field.projection.field(x, jacobian.xi).square().sum()) / 2
                self.history = [*self.history[:-1], (self.history[-1][0], exact)]
            if not math.isfinite(self._relative):
                return ending
            return self._judged(Examination(field, x, jacobian), ending)

    def _judged(self, point: Examination, ending: Outcome | None) -> Outcome | None:
        method, relative = self.solver.method, self._relative
        if ending is None and point.is_at_rounding():
            ending = _AT_ROUNDING
        # Beside a neutral equilibrium, real parts are of the order of the distance to it.
        blur = max(0 if ending else 10 * math.sqrt(relative), self._eps**0.5)
        if ending is None and relative < _SOLVED:
            ending = self._near_a_solution(point.relative_distance(relative))
        if isinstance(method, Implicit):
            may_be_trapped = (
                method.avoid_unstable and ending is not None and ending.kind == "solved"
            )
        else:
            may_be_trapped = ending is not None or relative < _NEAR
        if may_be_trapped and (least := point.instability(blur)) is not None:
            return Outcome("stalled", self._unstable(least))
        descends_h = method.second_order and not isinstance(method, Implicit)
        if ending is None and descends_h and self._has_levelled_off() and point.is_flat():
            return self._on_flat_ground(point)
        return ending

    def _unstable(self, least: float) -> str:
        fix = (
            f"Try another start, or {_ACCEPT} to accept it."
            if isinstance(self.solver.method, Implicit)
            else f"Descending H cannot tell. {self._other_methods()}"
        )
        return (
            f"it has reached an unstable equilibrium: J has an eigenvalue with the real part "
            f"{least:.3g}, so descent-ascent would leave. {fix}"
        )

    def _near_a_solution(self, distance: float) -> Outcome:
        found = f"H/H0 is {self._relative:.2g}"
        if distance < _CLOSE:
            return Outcome("solved", f"{found}, and Newton's step is only {distance:.0e} of x.")
        far = f"may still be {100 * distance:.2g}% from" if distance < 1 else "may be far from"
        return self._unfinished(
            f"{found}, but the game is badly conditioned, and x {far} a solution. {self._go_on()}"
        )

    def _on_flat_ground(self, point: Examination) -> Outcome:
        # Under constraints H has kinks, at which a descent can stick beside a way down.
        is_stuck = self.solver.field.projection and self._has_levelled_off(1.05)
        if not is_stuck and point.has_way_down():
            return self._unfinished(
                f"H/H0 is {self._relative:.2g}, and falls very slowly, as the game is badly "
                "conditioned. Try --method Implicit."
            )
        return Outcome(
            "stalled",
            f"it has stalled at a stationary point of H that is no equilibrium, or close to one. "
            f"H/H0 is {self._relative:.2g}. {self._other_methods()}",
        )

    def _other_methods(self) -> str:
        is_constrained = self.solver.field.projection
        other = "Extragradient" if is_constrained else "VRConsensus with a small weight"
        return f"Try --method Implicit, or {other}."

    def _advice(self) -> str:
        more = "To train on, raise --trainer.max_steps."
        if self._is_neural_gan:
            return f"that is how a GAN's run ends. Judge it by its samples. {more}"
        if self.field is None or not (self.is_exact and math.isfinite(self._relative)):
            return f"H was not measured exactly, which `validate` does. {more}"
        found = f"H/H0 is {self._relative:.2g}"
        if isinstance(self.solver.method, Implicit):
            if self.solver.method.memory.in_spiral:
                more = f"It is circling an unstable equilibrium. To accept that, try {_ACCEPT}."
            return f"{found}. {more}"
        if self._has_levelled_off() or self._relative > 1:
            other = "Consensus" if self.solver.data.not_finite else "Implicit"
            trend = "has risen" if self._relative > 1 else "has levelled off"
            fix = f"Try --method {other}, another step size, or larger batches."
            return f"{found}, and H {trend}. {fix}"
        return f"{found}. {self._go_on()}"

    def _go_on(self) -> str:
        can_switch = not (self.solver.data.not_finite or isinstance(self.solver.method, Implicit))
        return f"Raise --trainer.max_steps{', or try --method Implicit' * can_switch}."

    def _unfinished(self, advice: str) -> Outcome:
        return Outcome("stopped" if self.has_steps_left else "out of steps", advice)

    def _has_levelled_off(self, factor: float = _LEVEL) -> bool:
        step, now = self.history[-1]
        earlier = [value for at, value in self.history if 0 < at <= step / 2]
        return bool(earlier) and earlier[-1] / factor < now < earlier[-1] * factor


def own_outcome(solver: Solver) -> Outcome | None:
    """That of a method which has ended the run itself."""
    if isinstance(solver.method, Implicit):
        return _ENDINGS.get(Ending(int(solver.method.memory.ending)))
    return None
