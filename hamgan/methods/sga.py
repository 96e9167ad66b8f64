"""Symplectic gradient adjustment."""

from typing import Any

import torch
from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method
from hamgan.solver.curvature import Curvature
from hamgan.solver.protocol import StepSize
from hamgan.support.errors import check_positive

_TOWARDS_STABLE = 0.1  # the paper's ε, which breaks a tie in favour of a stable equilibrium


class SGA(Method):
    """Symplectic gradient adjustment: it damps only the rotation.

    Both terms are taken on the batches i and j together.

        x ← x − γ·(ξ + λ·Aᵀξ),    A = ½(J − Jᵀ)

    Balduzzi et al., "The Mechanics of n-Player Differentiable Games", 2018.

    Args:
        lr: The step size γ, as for `Method`.
        weight: λ, the weight of the second-order term.
        align: Give λ the sign of ⟨ξ, ∇H⟩⟨Aᵀξ, ∇H⟩/len(x) + 0.1, which leads towards stable
            equilibria and away from unstable ones.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.SGA(lr=0.2, weight=1)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00045
    """

    def __init__(
        self, lr: StepSize = 0.01, weight: float = 1.0, align: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(lr=lr, **kwargs)
        check_positive("weight", weight, or_zero=True)
        self.weight = weight
        self.align = align

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        xi = field.xi(x, draw.union)
        gradient, pushed = field.products(x, draw.union, xi)
        adjustment = (gradient - pushed) / 2
        if self.align:
            agreement = (xi @ gradient) * (adjustment @ gradient) / len(x)
            adjustment = torch.sign(agreement + _TOWARDS_STABLE) * adjustment
        return xi + self.weight * adjustment, state

    def safe_step(self, curvature: Curvature) -> float:
        return curvature.consensus_step(self.weight, curvature.hamiltonian_step())
