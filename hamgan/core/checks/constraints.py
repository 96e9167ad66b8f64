"""Whether `project` gives the nearest allowed point, on which every method's answer rests."""

import torch

from hamgan.core.field import Field
from hamgan.core.gradients import gradient
from hamgan.support.errors import InputError


def wrong_projection(field: Field) -> list[str]:
    """All the points between z and its nearest allowed point have that same nearest point."""
    if not (project := field.projection):
        return []
    x = field.layout.read()
    for size in 0.3, 3.0:
        z = x + size * (1 + x.abs()) * torch.randn_like(x)
        nearest = project(z)
        between = project(torch.lerp(nearest, z, 0.5))
        if (between - nearest).norm() > 1e-3 * (z - nearest).norm():
            return [
                "project() does not give the nearest allowed point, so the run can end at a wrong "
                "one. A softmax, or a clamp and a division by the sum, is no projection. Use "
                "hamgan.projections.simplex, ball or box."
            ]
    return []


def check_projection_is_differentiable(field: Field) -> None:
    if not field.projection:
        return
    x = field.layout.read().requires_grad_()
    try:
        with torch.enable_grad():
            gradient([field.projection(x).sum()], [x], None)
    except RuntimeError as error:
        raise InputError(
            "project() cannot be differentiated. Write it with torch's operations, as "
            "hamgan.projections does."
        ) from error
