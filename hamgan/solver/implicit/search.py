"""One step's search for a γ at which the linear model still holds. docs/implicit.md explains it."""

import math
from typing import NamedTuple

import numpy as np

from hamgan.solver.implicit.krylov import Eigenvalues, length
from hamgan.solver.implicit.model import LinearModel
from hamgan.solver.implicit.proximal import Proposal, proximal_points

#: The model's relative error: that γ aims at, that rejects a step, and that counts as none.
_AIM, _TOO_LARGE, _NEGLIGIBLE = 0.25, 0.6, 1e-3
#: The largest share of the residual that a linear solve may leave.
LOOSEST = 0.05
_GROWTH = 30  # The most that γ grows by from one step to the next.
_NEUTRAL = 0.02  # −Re λ/|λ|, up to which an eigenvalue counts as a pure rotation.


class Trial(NamedTuple):
    """A proposal, after the game has been evaluated there.

    Attributes:
        error: The linear model's relative error.
        predicted: The norm of the residual there, according to the model.
        found: Its true norm.
        bend: How much J has changed on the way.
    """

    proposal: Proposal
    error: float
    predicted: float
    found: float
    bend: float


class Search:
    """Finds the step from a model's point.

    Args:
        rounding: The residual that rounding alone would leave.
        avoid_unstable: Whether to keep γ so small that an unstable equilibrium repels.
        in_spiral: Whether an earlier step found that descent-ascent spirals outwards.

    Attributes:
        next_gamma: Where the next step's search should start.
        is_unbounded: Whether the model has shown that no step of any length lowers the residual.
    """

    def __init__(
        self, model: LinearModel, rounding: float, avoid_unstable: bool, in_spiral: bool
    ) -> None:
        self.model, self.rounding = model, rounding
        self.avoid_unstable, self.in_spiral = avoid_unstable, in_spiral
        self.residual = length(model.residual)
        self.tightest = 3e-3 * model.eps**0.5
        self.next_gamma, self.is_unbounded = 0.0, False
        self._points = proximal_points(model)
        self._unstable: Eigenvalues = np.zeros(0, np.complex128)

    def run(self, gamma: float, forcing: float) -> Trial | None:
        """The step; None if the model holds for none, however short.

        Args:
            forcing: The share of the residual that the linear solve may leave.
        """
        wanted = gamma = min(gamma, self.model.largest_gamma)
        longest = math.inf
        while gamma * self.model.norm > self.model.eps:
            proposal, is_exact = self._propose(gamma, forcing)
            distance = length(proposal.y - self.model.x)
            if distance <= longest and (is_exact or proposal.leftover < self.residual / 2):
                trial = self._try(proposal)
                if trial.error >= _TOO_LARGE:
                    longest = distance * min(0.6, max(0.1, math.sqrt(_AIM / trial.error)))
                elif self._finds_spiral(trial):
                    continue
                elif is_exact and proposal.gamma == wanted:
                    return self._ending_with(self._lengthened(trial), _GROWTH)
                else:
                    return self._ending_with(trial, 2 if is_exact else 1)
            gamma = proposal.gamma / 3
        return None

    def _lengthened(self, trial: Trial) -> Trial:
        """While the game is as good as linear, a longer step needs no new linearisation."""
        model, useful = self.model, trial
        jump = usual_jump = 10.0 if model.is_constrained else 1e4
        while trial.error < _NEGLIGIBLE:
            is_far = length(trial.proposal.y) * model.eps**0.5 > model.extent
            if trial.proposal.gamma >= model.largest_gamma or (is_far and self._is_enough(trial)):
                self.is_unbounded = trial.predicted > 0.99 * self.residual
                return useful
            if self._is_enough(trial):
                break
            factor = min(jump, math.sqrt(_AIM / max(trial.error, 1e-30)))
            gamma = min(trial.proposal.gamma * factor, model.largest_gamma)
            proposal, is_exact = self._propose(gamma, max(self.tightest, trial.error))
            if not (is_exact or proposal.leftover < trial.predicted / 2):
                break
            if (longer := self._try(proposal)).error >= _TOO_LARGE:
                break
            if longer.predicted < 0.99 * useful.predicted:
                useful = longer
            trial = longer
            if proposal.gamma < gamma or not is_exact:
                break
            jump = 10 * jump if model.is_constrained and proposal.newton_steps <= 2 else usual_jump
        return trial

    def _is_enough(self, trial: Trial) -> bool:
        """Whether the game's own error, or rounding, would hide any further gain."""
        share = max(3 * self.tightest, 10 * trial.error)
        return trial.predicted <= max(share * self.residual, self._rounding_at(trial.proposal))

    def _ending_with(self, trial: Trial, most: float) -> Trial:
        gain = self.residual / max(trial.found, 1e-8 * self.residual)
        growth = max(0.5, _AIM / max(trial.error, 1e-8), gain**2 if gain > 2 else 0)
        self.next_gamma = trial.proposal.gamma * min(growth, most)
        return trial

    def _propose(self, gamma: float, forcing: float) -> tuple[Proposal, bool]:
        """For γ, or less if that is unstable. It also says whether the solve was completed."""
        model = self.model
        while True:
            # I/γ itself leaves about 1/(1 + γ‖J‖) of the residual.
            share = min(LOOSEST, max(forcing, 0.1 / (1 + gamma * model.norm)))
            last_digits = 4 * model.eps * model.norm * length(model.x) * model.is_constrained
            least = min(max(self.rounding / 2, last_digits), self.residual / 4)
            proposal = self._points.propose(gamma, tolerance := max(share * self.residual, least))
            if gamma <= 1.01 * (limit := self._stable_limit(proposal)):
                return proposal, proposal.leftover <= tolerance
            gamma = limit

    def _stable_limit(self, proposal: Proposal) -> float:
        """The step multiplies an eigenvector by 1/(1 + γλ), which must be above 1 if Re λ < 0."""
        if not self.avoid_unstable or proposal.krylov is None:
            return math.inf
        margin = min(0.5 / proposal.gamma, _NEUTRAL * self.model.norm)
        found, _ = proposal.krylov.unstable_eigenvalues(margin)
        self._unstable = found = found[found.real < -_NEUTRAL * abs(found)]
        self.in_spiral &= len(found) > 0
        limits = np.minimum(0.5 / -found.real, -found.real / abs(found) ** 2)
        return float((limits if self.in_spiral else 0.5 / -found.real).min(initial=math.inf))

    def _finds_spiral(self, trial: Trial) -> bool:
        """A complex λ needs far shorter steps, so it counts only if it would outlast this one.

        Beside a neutral equilibrium, such as a WGAN's, the real parts vanish on the way there.
        """
        lasting = (self._unstable.real < -30 * trial.bend) & (self._unstable.imag != 0)
        is_new = not self.in_spiral and bool(lasting.any())
        self.in_spiral |= is_new
        return is_new

    def _try(self, proposal: Proposal) -> Trial:
        model, y = self.model, proposal.y
        xi = model.true_xi(y)
        found, predicted = model.residual_at(y, xi), model.residual_at(y, proposal.xi)
        if not math.isfinite(length(xi)):
            return Trial(proposal, math.inf, math.inf, math.inf, math.inf)
        miss = max(0.0, length(found - predicted) - 4 * self._rounding_at(proposal))
        error, distance = miss / self.residual, length(y - model.x)
        if error > _AIM / 2 and distance > 0:
            # An error across a narrow valley is large in ξ, but the next step undoes it with ease.
            correction = self._points.correction(proposal, xi - proposal.xi, miss / 10)
            error = error if correction is None else min(error, correction / distance)
        bend = miss / distance if distance else 0.0
        return Trial(proposal, error, length(predicted), length(found), bend)

    def _rounding_at(self, proposal: Proposal) -> float:
        return max(self.rounding, self.model.eps * self.model.norm * length(proposal.y))
