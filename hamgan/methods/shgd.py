"""Hamiltonian gradient descent, exact and stochastic."""

from typing import Any

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.core.theory import Choice, Constants, for_hgd, for_shgd
from hamgan.methods.base import Method
from hamgan.methods.estimators import ESTIMATORS, Estimator, why_not_projected
from hamgan.solver.protocol import StepSize
from hamgan.support.errors import check_choice


class HGD(Method):
    """Hamiltonian gradient descent over the whole data set.

    Each step is a full pass, so it suits small finite sums. It takes the arguments of `Method`.

        x ← x − γ·∇H(x),    ∇H = Jᵀξ

    Abernethy, Lai and Wibisono, "Last-iterate convergence rates for min-max optimization", 2019.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.HGD(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00013
    """

    batches = 1
    full_pass = True
    stochastic = False

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return field.full_gradient(x)[1], state

    def why_not_projected(self) -> str | None:
        return None

    def theorem(self, constants: Constants, tau: int) -> Choice:
        return for_hgd(constants)


class SHGD(Method):
    """Stochastic Hamiltonian gradient descent.

    A constant step reaches a neighbourhood of the solution, and `DecreasingLR` the solution.

        x ← x − γ·∇H_ij(x),    ∇H_ij = ½(J_iᵀξ_j + J_jᵀξ_i)

    Loizou et al., "Stochastic Hamiltonian Gradient Methods for Smooth Games", ICML 2020, Algorithm
    1.

    Args:
        lr: The step size γ, as for `Method`.
        estimator: "biased" uses ∇½‖ξ_{i∪j}‖² instead.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.SHGD(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00013
    """

    any_sampling = True

    def __init__(
        self, lr: StepSize = 0.01, estimator: Estimator = "unbiased", **kwargs: Any
    ) -> None:
        super().__init__(lr=lr, **kwargs)
        check_choice("estimator", estimator, ESTIMATORS)
        self.estimator = estimator

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return draw.mean(lambda pair: ESTIMATORS[self.estimator](field, x, pair)[1]), state

    def why_not_projected(self) -> str | None:
        return why_not_projected(self.estimator)

    def theorem(self, constants: Constants, tau: int) -> Choice:
        if self.estimator == "biased":
            return super().theorem(constants, tau)
        return for_shgd(constants, tau)
