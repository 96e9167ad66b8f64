"""Methods that look ahead, or back, to damp a rotation without a second derivative."""

from typing import Any, Literal

import torch
from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method
from hamgan.solver.protocol import StepSize
from hamgan.solver.rule import Turn
from hamgan.support.errors import check_choice


class Extragradient(Method):
    """A step along the field as it is one step ahead.

    With an optimiser other than SGD, that optimiser takes both halves of the step, which for Adam
    is ExtraAdam.

        x ← x − γ·ξ_i(x − γ·ξ_i(x))

    Korpelevich, "The extragradient method for finding saddle points and other problems", 1976.
    Gidel et al., "A Variational Inequality Perspective on Generative Adversarial Networks", 2019.

    Args:
        lr: The step size γ, as for `Method`.
        sample: "fresh" takes the second gradient on the batch j.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.Extragradient(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.46
    """

    second_order = False

    def __init__(
        self, lr: StepSize = 0.01, sample: Literal["same", "fresh"] = "same", **kwargs: Any
    ) -> None:
        super().__init__(lr=lr, **kwargs)
        check_choice("sample", sample, ("same", "fresh"))
        self.sample = sample
        self.batches = 1 if sample == "same" else 2

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        ahead = field.projection(x - lr * field.xi(x, draw.i))
        return field.xi(ahead, draw.batch(self.batches - 1)), state

    def turns(self, players: int, plain: bool) -> list[Turn]:
        return [] if plain else [Turn(0), Turn(self.batches - 1, from_start=True)]


class OptimisticGDA(Method):
    """Descent-ascent that corrects by the last gradient.

    The first step is a plain one. It takes the arguments of `Method`.

        x ← x − γ·(2ξ_i(x) − ξ_previous)

    Daskalakis et al., "Training GANs with Optimism", 2018.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.OptimisticGDA(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        0.47
    """

    batches = 1
    second_order = False

    def start(self, field: Field, x: Tensor) -> State:
        return {"previous": torch.zeros_like(x), "started": x.new_zeros(())}

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        xi, started = field.xi(x, draw.i), state["started"]
        d = xi + started * (xi - state["previous"])
        return d, {"previous": xi, "started": (started + 1).clamp(max=1)}
