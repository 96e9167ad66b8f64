"""Units in which a badly scaled game's J has rows of one size, found from a few products."""

from typing import NamedTuple

import torch
from torch import Tensor

from hamgan.core.field import Field
from hamgan.solver.implicit.krylov import length
from hamgan.solver.implicit.products import Products
from hamgan.support.devices import in_float64

_ROUNDS = 12
_BADLY_SCALED, _BALANCED = 300, 10  # How far the norm of a row is from that of the median row.
_LARGEST = 2.0**30


class Units(NamedTuple):
    """Powers of two, which add no rounding. They are all 1 unless the game is badly scaled.

    In these units the point is x/scale, and the field is weight·scale·ξ. So each parameter's own
    step size is γ·weight·scale².
    """

    scale: Tensor
    weight: Tensor

    @classmethod
    def plain(cls, like: Tensor) -> "Units":
        return cls(torch.ones_like(like), torch.ones_like(like))


def mean_size(jacobian: Products, units: Units, seed: int) -> float:
    """The mean size of J in these units, from one product."""
    (scale, weight), generator = units, torch.Generator().manual_seed(seed)
    v = torch.randn(len(scale), generator=generator).to(scale)
    return length(weight * scale * jacobian.matvec(scale * v)) / length(v)


def balanced(
    field: Field, jacobian: Products, units: Units, seed: int, weigh: bool
) -> tuple[Units, float]:
    """Ruiz's equilibration, from `units` on. It also returns the mean size of J in the result.

    Args:
        weigh: Whether to look for a player whose loss is on another scale than the others'.
    """
    (scale, weight), generator = units, torch.Generator().manual_seed(seed)
    groups, allowed = field.projection.groups, _BADLY_SCALED
    count = 3 if len(scale) <= 1000 else 6  # Among many rows, some would look small by chance.
    for attempt in range(_ROUNDS + 1):
        probes = torch.randn(count, len(scale), generator=generator).to(scale)
        rows = _mean_squares([weight * scale * jacobian.matvec(scale * v) for v in probes])
        norm = float(rows.mean().sqrt())
        if not norm > 0 or attempt == _ROUNDS:
            break
        sizes = _shared(rows, groups)
        sizes = torch.where(sizes > 0, sizes / sizes[sizes > 0].median(), 1).sqrt()
        excess = torch.ones_like(sizes)
        if weigh:
            columns = [scale * jacobian.rmatvec(weight * scale * v) for v in probes]
            excess = _row_excess(field, rows, _mean_squares(columns))
        if _is_within(sizes, allowed) and _is_within(excess, allowed):
            break
        allowed = _BALANCED
        if _is_within(excess, allowed):
            sizes = torch.where((sizes > 3) | (sizes < 1 / 3), sizes, 1)  # The rest is noise.
            scale = (scale / _power_of_two(sizes.sqrt()).to(scale)).clamp(1 / _LARGEST, _LARGEST)
        else:  # Osborne's balancing, which shrinks a player's rows and stretches its columns.
            change = _power_of_two(excess**0.25).to(scale)
            scale, weight = scale * change, weight / change**2
    return Units(scale, weight), norm


def _row_excess(field: Field, rows: Tensor, columns: Tensor) -> Tensor:
    """The norm of each player's rows over that of its columns. It is 1 in a zero-sum game."""
    pairs = zip(field.by_player(rows), field.by_player(columns), strict=True)
    excess = torch.cat([(own.sum() / other.sum()).sqrt().expand_as(own) for own, other in pairs])
    return _shared(
        torch.where(excess.isfinite() & (excess > 0), excess, 1), field.projection.groups
    )


def _mean_squares(products: list[Tensor]) -> Tensor:
    return in_float64(torch.stack(products)).square().mean(0)


def _shared(values: Tensor, groups: Tensor | None) -> Tensor:
    """Each value replaced by the mean of its group."""
    if groups is None:
        return values
    groups = groups.to(values.device)
    return (
        torch.zeros_like(values).index_add_(0, groups, values)[groups] / groups.bincount()[groups]
    )


def _is_within(ratios: Tensor, factor: float) -> bool:
    return bool(ratios.max() < factor and ratios.min() > 1 / factor)


def _power_of_two(ratios: Tensor) -> Tensor:
    return ratios.log2().round().exp2()
