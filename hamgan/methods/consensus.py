"""Consensus optimisation, plain and variance-reduced."""

from typing import Any

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method, SnapshotMethod
from hamgan.methods.estimators import (
    ESTIMATORS,
    ESTIMATORS_OF_XI,
    Estimator,
    unbiased,
    why_not_projected,
)
from hamgan.solver.curvature import Curvature
from hamgan.solver.protocol import StepSize
from hamgan.solver.rule import Event
from hamgan.support.errors import check_choice, check_count, check_positive


class Consensus(Method):
    """Descent-ascent that also descends H: the method for neural GANs.

    Consensus optimisation. ξ steers towards stable equilibria, and ∇H damps the rotation.

        x ← x − γ·(ξ_{i∪j}(x) + λ·∇H(x))

    Mescheder, Nowozin and Geiger, "The Numerics of GANs", 2017.

    Args:
        lr: The step size γ, as for `Method`.
        weight: λ, the weight of the second-order term.
        estimator: The estimator of ∇H, as for `SHGD`.
        one_sided: Only the last player gets the term, and it descends ½‖ξ of the others‖². It is
            cheaper, and leaves a generator's large or non-smooth terms, such as L1, alone.
        every: The term comes at every k-th step, with k times the weight. The other steps are
            first order.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.Consensus(lr=0.2, weight=1)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00045
    """

    any_sampling = True

    def __init__(
        self,
        lr: StepSize = 0.01,
        weight: float = 10.0,
        estimator: Estimator = "biased",
        one_sided: bool = False,
        every: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(lr=lr, **kwargs)
        check_positive("weight", weight, or_zero=True)
        check_count("every", every)
        check_choice("estimator", estimator, ESTIMATORS)
        self.weight = weight
        self.estimator = estimator
        self.one_sided = one_sided
        self.every = every

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        times = field.step.lazy_weight(self.every)

        def estimate(pair: Draw) -> Tensor:
            if not times:
                return ESTIMATORS_OF_XI[self.estimator](field, x, pair)
            xi, gradient = ESTIMATORS[self.estimator](field, x, pair, self.one_sided)
            return xi.add(gradient, alpha=times * self.weight)

        return draw.mean(estimate), state

    def why_not_projected(self) -> str | None:
        return why_not_projected(self.estimator)

    def safe_step(self, curvature: Curvature) -> float:
        return curvature.consensus_step(self.weight, curvature.hamiltonian_step() / self.every)


class VRConsensus(SnapshotMethod):
    """Variance-reduced consensus, for a finite sum.

    It converges linearly like L-SVRHG, and ξ carries it past the stationary points of H where
    L-SVRHG stalls.

        x ← x − γ·(c_ij(x) − c_ij(w) + c(w)),    c = ξ + λ·∇H

    It joins Mescheder, Nowozin and Geiger, "The Numerics of GANs", 2017, to Loizou et al.,
    "Stochastic Hamiltonian Gradient Methods for Smooth Games", ICML 2020.

    Args:
        lr: The step size γ, as for `Method`.
        weight: λ, the weight of the second-order term.
        p: The probability of a refresh at each step. By default, batch_size/n.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.VRConsensus(lr=0.2, weight=1)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00045
    """

    any_sampling = True

    def __init__(
        self, lr: StepSize = 0.01, weight: float = 0.3, p: float | None = None, **kwargs: Any
    ) -> None:
        super().__init__(lr=lr, p=p, **kwargs)
        check_positive("weight", weight, or_zero=True)
        self.weight = weight

    def start(self, field: Field, x: Tensor) -> State:
        return {"w": x, "consensus": self._consensus(*field.full_gradient(x))}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        def difference(pair: Draw) -> Tensor:
            at_x, at_w = unbiased(field, x, pair), unbiased(field, state["w"], pair)
            return self._consensus(*at_x) - self._consensus(*at_w)

        return draw.mean(difference) + state["consensus"], state

    def events(self) -> list[Event]:
        return [Event(self.refresh_is_due, self.refresh)]

    def refresh(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        return x, self.start(field, before)

    def safe_step(self, curvature: Curvature) -> float:
        return curvature.consensus_step(
            self.weight, curvature.variance_reduced_step(self.refresh_p)
        )

    def _consensus(self, xi: Tensor, gradient: Tensor) -> Tensor:
        return xi + self.weight * gradient
