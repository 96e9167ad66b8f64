"""Stochastic gradient descent-ascent."""

from torch import Tensor

from hamgan.core.draw import Draw
from hamgan.core.field import Field, State
from hamgan.methods.base import Method


class SGDA(Method):
    """Simultaneous stochastic gradient descent-ascent.

    The baseline. It spirals outwards on a bilinear game, at any step size.
    It takes the arguments of `Method`.

        x ← x − γ·ξ_i(x)

    Its failure is the starting point of Loizou et al., "Stochastic Hamiltonian Gradient Methods for
    Smooth Games", ICML 2020.

    Examples:
        H/H0 on the game min over u, max over v of u·v:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.SGDA(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        2.2
    """

    batches = 1
    second_order = False
    any_sampling = True

    def direction(
        self, field: Field, x: Tensor, state: State, draw: Draw, lr: Tensor
    ) -> tuple[Tensor, State]:
        return draw.mean(lambda pair: field.xi(x, pair.i)), state
