"""The linearised implicit step."""

import inspect
from typing import Any, Literal

import lightning as L
import torch
from torch import Tensor

from hamgan.core.checks.chunks import coupled_chunks
from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method
from hamgan.solver.implicit.stepping import Ending, Memory, implicit_step
from hamgan.solver.solver import Solver
from hamgan.support.errors import InputError, check_choice, warn


class Implicit(Method):
    """The proximal point step, linearised, over the whole data set. It needs no step size.

        x ← x − (I/γ + J)⁻¹ξ

    A small γ gives descent-ascent, and a large one Newton's method. γ grows for as long as the
    linearisation holds. The system is solved by GMRES, from products with J, which is never formed.
    The run ends once H is at the level of rounding, or no step can help.

    Rockafellar, "Monotone Operators and the Proximal Point Algorithm", 1976.

    Args:
        avoid_unstable: Keep away from the equilibria that descent-ascent runs from. Turn it off to
            accept any, such as a mixed equilibrium of a general-sum matrix game.
        checks: As for `Method`, whose other arguments do not apply.

    Examples:
        The game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.Implicit()
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(method.outcome.kind, trainer.global_step)
        solved 2
    """

    batches = 1
    full_pass = True
    any_sampling = True
    stochastic = False
    subtracts_gradients = True

    def __init__(
        self,
        avoid_unstable: bool = True,
        checks: Literal["warn", "error", "off"] = "warn",
        **refused: Any,
    ) -> None:
        usual = inspect.signature(Method).parameters
        for name, value in refused.items():
            if name not in usual or name == "lr" or value != usual[name].default:
                raise InputError(
                    f"Implicit takes no {name}: it finds each step by itself, and takes it as it "
                    "is. Leave that out. Its arguments are avoid_unstable and checks."
                )
        check_choice("avoid_unstable", avoid_unstable, (True, False))
        super().__init__(lr=1.0, checks=checks)  # The optimiser is given the whole step.
        self.avoid_unstable = avoid_unstable

    def start(self, field: Field, x: Tensor) -> State:
        for finding in [] if self.checks == "off" else coupled_chunks(field):
            warn(finding, as_error=self.checks == "error")
        return {}

    def why_not_projected(self) -> None:
        return None

    def move(self, stepper: Solver, x: Tensor, draw: Draw) -> None:
        if stepper.method is not self:
            raise InputError(f"Implicit cannot be inside {type(stepper.method).__name__}.")
        state = stepper.state or {}
        y, stepper.state = implicit_step(stepper.field, x, state, self.avoid_unstable)
        stepper.descend(x - y)

    @property
    def memory(self) -> Memory:
        """What the last step found."""
        return Memory.of((self.solver and self.solver.state) or {})

    @property
    def latest(self) -> dict[str, float]:
        """What the last step logged."""
        if not (memory := self.memory).steps:
            return {}
        return {
            "implicit/hamiltonian": memory.residual**2 / 2,
            "implicit/gamma": memory.gamma,
            "implicit/products": memory.products,
        }

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        trainer.should_stop |= self.memory.ending != Ending.NONE
        for key, value in (latest := self.latest).items():
            trainer.callback_metrics[key] = torch.tensor(value, dtype=torch.float64)
        for logger in trainer.loggers:
            logger.log_metrics(latest, trainer.global_step)
