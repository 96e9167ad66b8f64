"""The proximal point of a linear model: the y for which y = P(x − γ·(ξ + J(y − x)))."""

from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from hamgan.solver.implicit.krylov import Krylov, Operator, length
from hamgan.solver.implicit.model import LinearModel

_NEWTON_STEPS, _TRIES = 25, 24


class Proposal(NamedTuple):
    """The point y for one γ.

    Attributes:
        xi: The model's ξ at y.
        leftover: The norm of what is left of y's equation.
        krylov: The basis of the last linear solve, which shows J's eigenvalues.
        newton_steps: How many linear solves it took.
    """

    gamma: float
    y: Tensor
    xi: Tensor
    leftover: float
    krylov: Krylov | None
    newton_steps: int = 1


class ProximalPoints:
    """Without constraints it is y = x − (I/γ + J)⁻¹ξ, and one basis serves every γ."""

    def __init__(self, model: LinearModel) -> None:
        self.model = model

    @cached_property
    def _krylov(self) -> Krylov:
        return Krylov(self.model.product, self.model.xi)

    def propose(self, gamma: float, tolerance: float) -> Proposal:
        d, change, leftover = self._krylov.solve(1 / gamma, tolerance)
        return Proposal(gamma, self.model.x - d, self.model.xi - change, leftover, self._krylov)

    def correction(self, proposal: Proposal, error: Tensor, tolerance: float) -> float | None:
        """How far y would move if ξ were larger by `error`; None if that cannot be found."""
        v, _, leftover = Krylov(self.model.product, error).solve(1 / proposal.gamma, tolerance)
        return length(v) if leftover <= 5 * tolerance else None


class _Iterate(NamedTuple):
    z: Tensor
    y: Tensor
    along_constraints: Operator
    xi: Tensor
    equation: Tensor
    leftover: float


class ConstrainedProximalPoints(ProximalPoints):
    """By Newton's method on Robinson's normal map, which is 0 for y = P(z):

        G(z) = ξ + J(y − x) + (y − x)/γ + (z − y)/η

    For a monotone J it has one zero, and its derivative is never singular.
    """

    def __init__(self, model: LinearModel) -> None:
        super().__init__(model)
        #: y and (z − y)/η for each γ that has been solved. The next solve starts from there.
        self._known = {0.0: (model.x, model.residual - model.xi)}

    def propose(self, gamma: float, tolerance: float) -> Proposal:
        proposal, normal = self._newton(self.model.xi, gamma, tolerance)
        if proposal.leftover <= tolerance:
            self._known[gamma] = proposal.y, normal
        return proposal

    def correction(self, proposal: Proposal, error: Tensor, tolerance: float) -> float | None:
        other, _ = self._newton(self.model.xi + error, proposal.gamma, tolerance)
        return length(other.y - proposal.y) if other.leftover <= 5 * tolerance else None

    def _newton(self, xi: Tensor, gamma: float, tolerance: float) -> tuple[Proposal, Tensor]:
        eta = min(gamma, 1 / self.model.norm)
        y, normal = self._known[max(known for known in self._known if known <= gamma)]
        now = best = self._at(y + eta * normal, xi, gamma, eta)
        leftovers, krylov = [now.leftover], None
        while now.leftover > 0 and len(leftovers) <= _NEWTON_STEPS:
            if now.leftover <= tolerance and krylov is not None:
                break
            operator = restricted(self.model, now.along_constraints, 1 / eta - 1 / gamma)
            krylov = Krylov(operator, now.equation)
            step, change, _ = krylov.solve(1 / gamma, max(tolerance / 2, now.leftover / 100))
            change = change + step / gamma
            # G is linear up to the next kink of P. A shortened step must pass that, or the next
            # would run the same way.
            share, too_short, too_long = 1.0, 0.0, 1.0
            for _ in range(_TRIES):
                tried = self._at(now.z - share * step, xi, gamma, eta)
                bend = length(tried.equation - now.equation + share * change) / now.leftover
                if not (tried.leftover < max(leftovers[-3:]) or bend < 1):
                    too_long = share
                elif share == 1 or bend > 1e-4 * share:
                    break
                else:
                    too_short = share
                share = (too_short + too_long) / 2 if too_short else too_long / 4
            else:
                break
            now, best = tried, min(best, tried, key=lambda each: each.leftover)
            leftovers.append(now.leftover)
        proposal = Proposal(gamma, best.y, best.xi, best.leftover, krylov, len(leftovers) - 1)
        return proposal, (best.z - best.y) / eta

    def _at(self, z: Tensor, xi: Tensor, gamma: float, eta: float) -> _Iterate:
        y, along_constraints = self.model.linearized_projection(z)
        xi = xi + self.model.product(moved := y - self.model.x)
        equation = xi + moved / gamma + (z - y) / eta
        return _Iterate(z, y, along_constraints, xi, equation, length(equation))


def proximal_points(model: LinearModel) -> ProximalPoints:
    return (ConstrainedProximalPoints if model.is_constrained else ProximalPoints)(model)


def restricted(model: LinearModel, along_constraints: Operator, stiffness: float) -> Operator:
    """J along the constraints that bind, and `stiffness` times the identity across them."""

    def product(v: Tensor) -> Tensor:
        along = along_constraints(v)
        return model.product(along).add_(v - along, alpha=stiffness)

    return product
