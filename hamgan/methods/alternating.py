"""Alternating gradient descent-ascent: the standard GAN loop."""

from typing import Any

from hamgan.methods.base import Method
from hamgan.solver.protocol import StepSize
from hamgan.solver.rule import Turn
from hamgan.support.errors import InputError, check_count


class AlternatingGDA(Method):
    """The standard GAN loop: first the discriminator, then the generator.

    The discriminator is the last player, and has a new batch for each of its steps. The others then
    take turns, in order, on one more batch. Buffers advance once in an iteration, by its first
    pass, and `clip_norm` applies to each turn.

        x_D ← x_D − γ·ξ_D(x_G, x_D),    then    x_G ← x_G − γ·ξ_G(x_G, x_D)

    Goodfellow et al., "Generative Adversarial Nets", 2014.

    Args:
        lr: The step size γ, as for `Method`.
        discriminator_steps: The number of discriminator steps for each generator step.
        steps: Each player's number of updates in an iteration. Each repeat has a new batch.
        **kwargs: The arguments that every `Method` takes.

    Examples:
        It circles on the game min over u, max over v of u·v, so H/H0 stays near 1:

        >>> import hamgan, lightning as L
        >>> data = hamgan.BilinearDataModule(n=1, dim=1, interpolated=True)
        >>> method = hamgan.AlternatingGDA(lr=0.2)
        >>> trainer = L.Trainer(max_steps=20, callbacks=[method], accelerator="cpu")
        >>> trainer.fit(hamgan.Bilinear(start=[1, 1]), data)
        >>> print(f"{trainer.callback_metrics['hamiltonian/relative']:.2g}")
        1.1
    """

    second_order = False

    def __init__(
        self,
        lr: StepSize = 0.01,
        discriminator_steps: int = 1,
        steps: list[int] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(lr=lr, **kwargs)
        check_count("discriminator_steps", discriminator_steps)
        if steps is not None:
            if discriminator_steps != 1 or not isinstance(steps, list | tuple) or len(steps) < 2:
                raise InputError(
                    "steps must be a list with a number for each player, such as [1, 5], and takes "
                    "the place of discriminator_steps."
                )
            for count in steps:
                check_count("Each of steps", count)
        self.discriminator_steps = discriminator_steps
        self.steps = steps
        self.batches = steps[-1] + max(steps[:-1]) if steps else discriminator_steps + 1

    def turns(self, players: int, plain: bool) -> list[Turn]:
        *others, last = self.steps or [1] * (players - 1) + [self.discriminator_steps]
        if len(others) + 1 != players:
            raise InputError(f"steps has {len(others) + 1} numbers for {players} players.")
        first = [Turn(k, players - 1) for k in range(last)]
        return first + [Turn(last + k, p) for p, count in enumerate(others) for k in range(count)]
