"""What the game's linearisation says about the point at which a run ended."""

import math
from functools import cached_property

import torch
from torch import Tensor

from hamgan.core.field import Field
from hamgan.core.jacobian import Jacobian
from hamgan.monitors import spectrum
from hamgan.solver.implicit.krylov import FOR_EIGENVALUES, Krylov, length
from hamgan.solver.implicit.model import LinearModel
from hamgan.solver.implicit.products import Products
from hamgan.solver.implicit.proximal import proximal_points, restricted
from hamgan.solver.implicit.units import Units, balanced

_FLAT = 0.12  # ‖∇H‖/(‖J‖‖ξ‖). satGAN's seeds are below it if they have stalled, and else above.


class Examination:
    """Each question takes a few products with J, or up to a few hundred."""

    def __init__(self, field: Field, x: Tensor, jacobian: Jacobian) -> None:
        self._field, self._x, self._jacobian = field, x, jacobian

    @cached_property
    def _model(self) -> LinearModel:
        products = Products(self._jacobian)
        units, norm = balanced(self._field, products, Units.plain(self._x), 0, weigh=True)
        return LinearModel(self._field, self._x, products, units, norm)

    @cached_property
    def _newton_point(self) -> Tensor | None:
        """The solution of the linearised game, if one is found."""
        model, points = self._model, proximal_points(self._model)
        enough = max(length(model.residual) / 1000, self._rounding)
        gamma = 1 / model.norm
        while (gamma := 30 * gamma) * model.norm * model.eps < 1:
            if (proposal := points.propose(gamma, enough / 2)).leftover > enough:
                break
            if length(model.residual_at(proposal.y, proposal.xi)) <= enough:
                return proposal.y
        return None

    @cached_property
    def _rounding(self) -> float:
        return self._model.rounding()

    def is_at_rounding(self) -> bool:
        return length(self._model.residual) <= 4 * self._rounding

    def relative_distance(self, relative: float) -> float:
        """How far a Newton step would move x, as a share of its size; infinite if there is none.

        Args:
            relative: H/H0. Where the solution is 0, it gives the size that x started from.
        """
        model = self._model
        if self._newton_point is None:
            return math.inf
        start = length(model.residual) / model.norm / math.sqrt(max(relative, 1e-300))
        step, size = self._newton_point - model.x, max(length(model.x), min(start, model.extent))
        in_own_units = length(step * model.scale) / max(length(self._x), min(start, 1))
        return max(length(step) / size, in_own_units)

    def instability(self, blur: float) -> float | None:
        """The least real part of J's eigenvalues along the constraints, if below −blur·‖J‖."""
        model = self._model
        operator = model.product
        if model.is_constrained:
            _, along_constraints = model.linearized_projection(model.x - model.xi / model.norm)
            operator = restricted(model, along_constraints, model.norm)
        start = torch.randn(len(model.x), generator=torch.Generator().manual_seed(0))
        (krylov := Krylov(operator, start.to(model.x))).grow_to(FOR_EIGENVALUES)
        found, have_converged = krylov.unstable_eigenvalues(blur * model.norm)
        return float(found.real[have_converged].min()) if have_converged.any() else None

    def is_flat(self) -> bool:
        """Whether descending H gets next to nowhere, within the constraints."""
        x, jacobian, projection = self._x, self._jacobian, self._field.projection
        gradient = projection.hamiltonian_gradient(x, jacobian.xi, jacobian.rmatvec)
        slope, size = (length(projection.field(x, v)) for v in (gradient, jacobian.xi))
        return slope < _FLAT * spectrum.norm(jacobian) * size

    def has_way_down(self) -> bool:
        """Whether the game is so nearly linear that H falls all the way along Newton's step."""
        model = self._model
        if self._newton_point is None:
            return False
        for share in 0.1, 1.0:
            y = torch.lerp(model.x, self._newton_point, share)
            found = length(model.residual_at(y, model.true_xi(y)))
            if not found < (1 - 0.8 * share) * length(model.residual):
                return False
        return True
