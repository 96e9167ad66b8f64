"""Leaves out of a GAN's alternating step what the player who moves does not need.

The field freezes the other player, so the discriminator's turn has no graph through the generator.
The generator's turn has no penalties, and seldom a pass over real samples.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from hamgan.core.passes import Pass
from hamgan.core.protocols import RETRY
from hamgan.gan import outputs
from hamgan.gan.calling import call_discriminator, call_generator
from hamgan.gan.losses import GENERATOR_LOSSES, LOSSES
from hamgan.support import legacy
from hamgan.support.randomness import generator_positions

if TYPE_CHECKING:
    from hamgan.gan.game import GAN

#: In training these update their running statistics, but do not read them.
_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d),
    *(nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d),
)


class GANTurns:
    """The `TurnShortcut` of a GAN. Its gradients are those of `losses`, bit for bit.

    In `losses` the discriminator sees real samples first. If a call of it draws noise or changes a
    buffer, as with dropout or spectral norm, that alters its next call, so the real pass is kept.
    """

    def __init__(self, gan: "GAN", base: type["GAN"]) -> None:
        self.gan, self.base = gan, base
        self._calls_interact = False
        modules = [each for each in gan.discriminator.modules() if type(each) not in _NORMS]
        self._with_buffers = [each for each in modules if [*each.buffers(recurse=False)]]

    def applies(self) -> bool:
        """A subclass's own losses may need any part of the graph."""
        gan, base = self.gan, self.base
        functions = [getattr(hook, "__func__", None) for hook in (gan.losses, gan.players)]
        is_stock = functions == [base.losses, base.players]
        return is_stock and not legacy.overrides_extra_losses(gan, base)

    def losses(self, batch: Sequence[Tensor], player: int, now: Pass) -> Sequence[Tensor]:
        if player != 0 or not self.applies():
            return self.gan.losses(batch)
        gan, (real, latents, *condition) = self.gan, batch
        fake = call_generator(gan.generator, latents, *(each.clone() for each in condition))
        real = outputs.shaped_like(fake, real)
        of_fake_alone = GENERATOR_LOSSES.get(gan.loss) if isinstance(gan.loss, str) else None
        if of_fake_alone is None or self._calls_interact:
            real_logits = gan._logits(gan._output(real, condition), real)
            fake_logits = gan._logits(gan._output(fake, condition), fake)
            loss = gan.loss if callable(gan.loss) else LOSSES[gan.loss]
            terms = [loss(*pair)[0] for pair in zip(real_logits, fake_logits, strict=True)]
        else:
            gan._augmented(real, condition)  # This only uses up its random numbers.
            shown = gan._augmented(fake, condition)
            positions = partial(generator_positions, fake.device, now.batch.seed)
            before = None if now.traced else positions()
            buffers = [each.clone() for each in self._buffers()]
            output = call_discriminator(gan.discriminator, *shown)
            # A trace has no values to compare, and an eager pass has come before it.
            if not now.traced and (positions() != before or self._differ_from(buffers)):
                self._calls_interact = True
                return RETRY
            terms = [of_fake_alone(logits) for logits in gan._logits(output, fake)]
        return [gan._with_reconstruction(outputs.mean(terms), real, fake, condition)]

    def _differ_from(self, buffers: list[Tensor]) -> bool:
        return not all(map(torch.equal, buffers, self._buffers()))

    def _buffers(self) -> list[Tensor]:
        return [each for module in self._with_buffers for each in module.buffers(recurse=False)]
