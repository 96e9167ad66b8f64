"""Stochastic variance-reduced extragradient."""

from typing import Any

import torch
from torch import Tensor

from hamgan.core.draw import Batch, Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import SnapshotMethod
from hamgan.solver.protocol import StepSize
from hamgan.solver.rule import Event
from hamgan.support.errors import check_probability


class SVRE(SnapshotMethod):
    """Variance-reduced extragradient, for a finite sum.

    A refresh sets the snapshot w to the iterate that the step ended at.

        x ← x − γ·v_j(x − γ·v_i(x)),    v_i(x) = ξ_i(x) − ξ_i(w) + ξ(w)

    Chavdarova et al., "Reducing Noise in GAN Training with Variance Reduced Extragradient", 2019.

    Args:
        lr: The step size γ, as for `Method`.
        p: The probability of a refresh at each step. By default, batch_size/n.
        restart_p: The probability that, at a refresh, x first becomes the mean of the iterates
            since the last restart.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.SVRE(lr=0.2, restart_p=0)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.46
    """

    second_order = False

    def __init__(
        self, lr: StepSize = 0.01, p: float | None = None, restart_p: float = 0.1, **kwargs: Any
    ) -> None:
        super().__init__(lr=lr, p=p, **kwargs)
        check_probability("restart_p", restart_p, or_zero=True)
        self.restart_p = restart_p

    def start(self, field: Field, x: Tensor) -> State:
        return {"w": x, "xi": field.full_xi(x)} | _no_iterates(x)

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        def v(point: Tensor, batch: Batch) -> Tensor:
            return field.xi(point, batch) - field.xi(state["w"], batch) + state["xi"]

        d = v(field.projection(x - lr * v(x, draw.i)), draw.j)
        return d, state | {"sum": state["sum"] + x, "count": state["count"] + 1}

    def events(self) -> list[Event]:
        return [Event(self.restart_is_due, self.restart), Event(self.refresh_is_due, self.refresh)]

    def restart_is_due(self, step: Any, coins: Any) -> Any:
        return self.refresh_is_due(step, coins) & (coins[1] < self.restart_p)

    def restart(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        return (state["sum"] + x) / (state["count"] + 1), state | _no_iterates(x)

    def refresh(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        return x, state | {"w": x, "xi": field.full_xi(x)}


def _no_iterates(x: Tensor) -> State:
    return {"sum": torch.zeros_like(x), "count": x.new_zeros(())}
