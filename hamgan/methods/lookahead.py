"""Lookahead around another method."""

import inspect
import logging
from typing import Any

import torch
from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.data.module import GameDataModule
from hamgan.methods.base import Method
from hamgan.solver.curvature import Curvature
from hamgan.solver.rule import Event, Turn
from hamgan.solver.solver import Solver
from hamgan.support.errors import InputError, check_count, check_probability, warn


class Lookahead(Method):
    """Another method, which is pulled back every few steps.

    The step size, optimiser and the rest may be given to either of the two.

        every k steps:    x ← slow + α·(x − slow),    slow ← x

    Chavdarova et al., "Taming GANs with Lookahead-Minmax", 2021.

    Args:
        method: The method that takes the steps.
        every: k, the number of steps between pullbacks.
        alpha: α, the share of the way from the slow weights that is kept.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.Lookahead(hamgan.SGDA(lr=0.2), every=10)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.15
    """

    def __init__(self, method: Method, every: int = 5, alpha: float = 0.5, **kwargs: Any) -> None:
        if not isinstance(method, Method):
            raise InputError(f"method must be a method, such as hamgan.SGDA(); got {method!r}.")
        check_count("every", every)
        check_probability("alpha", alpha)
        super().__init__(**kwargs)
        vars(self).update(_shared_arguments(method, kwargs))
        self.method = method
        self.every = every
        self.alpha = alpha
        for name in "second_order", "stochastic", "full_pass", "subtracts_gradients", "one_sided":
            setattr(self, name, getattr(method, name))
        self._slow = f"{getattr(method, '_slow', '')}slow/"  # its own, where Lookaheads are nested

    def prepare(self, data: GameDataModule) -> None:
        self.method.prepare(data)

    def start(self, field: Field, x: Tensor) -> State:
        return self.method.start(field, x) | {self._slow: x}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return self.method.direction(field, x, state, draw, lr)

    def move(self, stepper: Solver, x: Tensor, draw: Draw) -> None:
        self.method.move(stepper, x, draw)

    def turns(self, players: int, plain: bool) -> list[Turn]:
        return self.method.turns(players, plain)

    def why_not_projected(self) -> str | None:
        return self.method.why_not_projected()

    def events(self) -> list[Event]:
        pull_back = Event(lambda step, coins: (step + 1) % self.every == 0, self.pull_back)
        return [*self.method.events(), pull_back]

    def pull_back(
        self, field: Field, before: Tensor, x: Tensor, state: State
    ) -> tuple[Tensor, State]:
        x = state[self._slow].lerp(x, self.alpha)
        return x, {self._slow: x}

    def can_be_batched(self) -> bool:
        return self.method.can_be_batched()

    def safe_step(self, curvature: Curvature) -> float:
        return self.method.safe_step(curvature)


def _shared_arguments(inner: Method, outer: dict[str, Any]) -> dict[str, Any]:
    """What every method takes, from whichever of the two was given it."""
    shared, parameters = {}, inspect.signature(Method).parameters
    from_config = outer.keys() >= parameters.keys()  # which passes the defaults too
    for name, parameter in parameters.items():
        own, given = getattr(inner, name), outer.get(name, parameter.default)
        default, first, second = (
            _made_by(value) if name == "optimizer" else value
            for value in (parameter.default, own, given)
        )
        if default not in (first, second) and first != second:
            raise InputError(f"Lookahead and its method were both given {name}. Give it to one.")
        if name in outer and second == default != first:
            (logging.getLogger("hamgan").info if from_config else warn)(
                f"Lookahead uses its method's {name}, {own}, and not its own."
            )
        shared[name] = own if second == default else given
    return shared


def _made_by(optimizer: Any) -> object:
    """A config wraps even the default optimiser in a function, so compare what they make."""
    if isinstance(optimizer, list | tuple):
        return [*map(_made_by, optimizer)]
    made = optimizer([{"params": [torch.zeros(1, 1, requires_grad=True)], "lr": 0.01}])
    return type(made), made.defaults | {"lr": None}
