"""The game linearised at one point."""

import math

import torch
from torch import Tensor

from hamgan.core.field import Field
from hamgan.solver.implicit.krylov import Operator, length, remembering
from hamgan.solver.implicit.products import Products
from hamgan.solver.implicit.units import Units


class LinearModel:
    """ξ(y) ≈ ξ + J(y − x). All its vectors are in the given units.

    Attributes:
        product: v ↦ Jv.
        norm: The size of J, which is never taken to be 0.
        extent: The size of x, or 1 in the game's own units if that is larger.
        residual: What is 0 at a solution: ξ, or under constraints the projected field.
    """

    def __init__(
        self, field: Field, x: Tensor, jacobian: Products, units: Units, norm: float
    ) -> None:
        self._field, self.scale, self.field_scale = field, units.scale, units.scale * units.weight
        self.is_constrained, self.eps = bool(field.projection), torch.finfo(x.dtype).eps
        self.x, self.xi = x / self.scale, jacobian.xi * self.field_scale
        scale, field_scale = self.scale, self.field_scale  # With `self` it would be a cycle.
        self.product = remembering(lambda v: field_scale * jacobian.matvec(scale * v), x)
        self.extent = max(length(self.x), 1 / float(self.scale.max()))
        self.norm = max(norm, 1e-3 * length(self.xi) / self.extent) or 1.0
        #: Beyond this, I/γ would be lost in the rounding of J.
        self.largest_gamma = 1 / (30 * self.eps * max(norm, self.eps * self.norm))
        self.residual = self.residual_at(self.x, self.xi)

    def project(self, z: Tensor) -> Tensor:
        return self._field.projection(self.scale * z) / self.scale

    def linearized_projection(self, z: Tensor) -> tuple[Tensor, Operator]:
        """P(z), and the product with its Jacobian, which is symmetric."""
        z = z.detach().requires_grad_()
        with torch.enable_grad():
            y = self.project(z)
        return y.detach(), lambda v: torch.autograd.grad(y, z, v, retain_graph=True)[0]

    def true_xi(self, y: Tensor) -> Tensor:
        """The game's own ξ at y, by a pass over the data."""
        return self.field_scale * self._field.full_xi(self.scale * y)

    def residual_at(self, y: Tensor, xi: Tensor) -> Tensor:
        """(y − P(y − ηξ))/η for η = 1/‖J‖. It is exactly ξ where no constraint binds."""
        if not self.is_constrained:
            return xi
        allowed = self.project(ahead := y - xi / self.norm)
        return torch.where(allowed == ahead, xi, (y - allowed) * self.norm)

    def rounding(self) -> float:
        """The residual that rounding alone would leave here; 0 where it is plainly far above that.

        One part comes from the last digit of x. The other is the noise in computing ξ, which is
        all that a second difference holds, over three points that are a few last digits apart.
        """
        reach = length(self.residual) / self.norm
        if reach > self.eps**0.5 * self.extent:
            return 0.0
        normal = torch.randn(len(self.x), generator=torch.Generator().manual_seed(0)).to(self.x)
        last_digits = self.eps * self.x * normal.sign()
        # At x = 0 the last digit is too fine for ξ to notice.
        spacing = torch.maximum(last_digits.abs(), (self.eps / self.scale).clamp(max=reach))
        points = (self.x + 8 * k * spacing * normal for k in (1, 2, 3))
        first, second, third = (self.residual_at(y, self.true_xi(y)) for y in points)
        noise = length(first - 2 * second + third) / math.sqrt(6)
        return (noise if math.isfinite(noise) else 0.0) + length(self.product(last_digits)) / 2
