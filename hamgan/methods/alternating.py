"""Alternating gradient descent-ascent: the standard GAN loop."""

from typing import Any

from hamgan.methods.base import Method
from hamgan.methods.rule import Turn
from hamgan.methods.step_size import StepSize
from hamgan.support.errors import InputError, check_count


class AlternatingGDA(Method):
    """The standard GAN loop: the discriminator descends its loss, then the generator its own.

    The discriminator is the last player, and has a new batch for each of its steps. The others
    then take turns, in order, on one more batch. Buffers advance once in an iteration, by its
    first pass, and `clip_norm` applies to each turn.

    Args:
        discriminator_steps: Steps of the discriminator for each step of the generator.
        steps: Updates in an iteration, for each player. Each repeat has a new batch.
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
