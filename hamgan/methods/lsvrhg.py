"""The loopless stochastic variance-reduced Hamiltonian gradient method."""

from typing import Any, Literal

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.core.theory import Choice, Constants, for_lsvrhg
from hamgan.methods.base import SnapshotMethod
from hamgan.methods.estimators import unbiased
from hamgan.solver.curvature import Curvature
from hamgan.solver.protocol import StepSize
from hamgan.solver.rule import Event
from hamgan.support.errors import InputError, check_count


class LSVRHG(SnapshotMethod):
    """Variance-reduced Hamiltonian descent, for a finite sum.

    It converges linearly on bilinear games. A refresh sets the snapshot w to the iterate that the
    step began at.

        x ← x − γ·(∇H_ij(x) − ∇H_ij(w) + ∇H(w))

    Loizou et al., "Stochastic Hamiltonian Gradient Methods for Smooth Games", ICML 2020.

    Args:
        lr: The step size γ, as for `Method`.
        p: The probability of a refresh at each step. By default, batch_size/n.
        restart_every: After each round of this many steps, set x and w to one of the round's
            iterates, chosen uniformly. "theory" takes the length from `lr: theory`.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.LSVRHG(lr=0.2, p=0.1)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.00013
    """

    any_sampling = True

    def __init__(
        self,
        lr: StepSize = 0.01,
        p: float | None = None,
        restart_every: int | Literal["theory"] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(lr=lr, p=p, **kwargs)
        if restart_every not in (None, "theory"):
            check_count("restart_every", restart_every)
        self.restart_every = restart_every

    def start(self, field: Field, x: Tensor) -> State:
        state = {"w": x, "gradient": field.full_gradient(x)[1]}
        return state if self.restart_every is None else state | {"chosen": x}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        def difference(pair: Draw) -> Tensor:
            return unbiased(field, x, pair)[1] - unbiased(field, state["w"], pair)[1]

        return draw.mean(difference) + state["gradient"], state

    def events(self) -> list[Event]:
        events = [Event(self.refresh_is_due, self.refresh)]
        if self.restart_every is not None:
            length = self._round_length()
            # The m-th iterate replaces the chosen one with probability 1/m: a uniform choice.
            events.append(Event(lambda k, coins: coins[1] * (k % length + 2) < 1, self.choose))
            events.append(Event(lambda k, coins: (k + 1) % length == 0, self.restart))
        return events

    def refresh(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        return x, state | {"w": before, "gradient": field.full_gradient(before)[1]}

    def choose(self, field: Field, before: Tensor, x: Tensor, state: State) -> tuple[Tensor, State]:
        return x, state | {"chosen": x}

    def restart(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        return state["chosen"], self.start(field, state["chosen"])

    def safe_step(self, curvature: Curvature) -> float:
        return curvature.variance_reduced_step(self.refresh_p)

    def theorem(self, constants: Constants, tau: int) -> Choice:
        choice = for_lsvrhg(constants, tau, self.refresh_p)
        if self.restart_every is not None:
            choice.bound = {}
        return choice

    def _round_length(self) -> int:
        length = self.restart_every
        if length == "theory":
            length = self.choice.restart_every if hasattr(self, "choice") else None
        if length is None:
            raise InputError(
                "restart_every: theory needs lr: theory on a sufficiently bilinear game. "
                "Give a number of steps."
            )
        return length
