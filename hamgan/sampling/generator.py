"""A trained game's `generate`, as a module in the data's own units."""

import math
from typing import Any, cast

from torch import Tensor, nn

from hamgan.games.base import Game, full_description
from hamgan.gan.data import shape_of
from hamgan.gan.game import GAN
from hamgan.gan.generating import generated, is_generative
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError


class TrainedGenerator(nn.Module):
    """Maps latents, and labels or conditions, to samples in the data's own units and layout.

    Attributes:
        spec: The description of the data. A label is an index into `spec.classes`.
        latent_shape: The shape of one latent, which is standard normal.
    """

    def __init__(self, game: Game) -> None:
        super().__init__()
        description = full_description(game)
        if not is_generative(game) or "spec" not in description:
            raise InputError(
                f"This {type(game).__name__} has no samples. They come from a game that has a "
                "method generate(latents), and has been fitted on a GANDataModule."
            )
        self.game, self.spec = game, DataSpec.from_dict(description["spec"])
        self.latent_shape = shape_of(description.get("latent_dim") or cast(Any, game).latent_dim)

    def forward(self, latents: Tensor, condition: Tensor | None = None) -> Tensor:
        paired = self.spec.condition
        if (condition is None) == bool(paired or self.spec.classes):
            second = " and conditions" if paired else " and labels" if self.spec.classes else ""
            raise InputError(f"This generator takes latents{second or ' alone'}.")
        if condition is not None and paired is not None:
            condition = to_training_units(paired, condition)
        inputs = [latents] if condition is None else [latents, condition]
        return self.spec.to_data_units(self.generate(*inputs))

    def generate(self, *inputs: Tensor) -> Tensor:
        """Call the game's `generate`, whose samples may be flat or lack an axis of size 1."""
        samples, shape = generated(self.game, *inputs), self.spec.shape
        if isinstance(self.game, GAN):  # a subclass may give another shape on purpose
            return samples
        found = tuple(samples.shape) if isinstance(samples, Tensor) else ()
        sizes = [[n for n in each if n != 1] for each in (found[1:], shape, [math.prod(shape)])]
        if not found or found[0] != inputs[0].shape[0] or sizes[0] not in sizes[1:]:
            raise InputError(
                f"{type(self.game).__name__}.generate must return a tensor with a sample of the "
                f"shape {shape} for each latent; got {found or type(samples).__name__}."
            )
        return samples.reshape(-1, *shape)


def to_training_units(spec: DataSpec, values: Tensor) -> Tensor:
    """Invert `spec.to_data_units`."""
    if spec.stored_as == "hwc":
        values = values.movedim(-1, 1)
    values = values.reshape(-1, *spec.shape).cpu().double()
    scale = values.new_tensor([each or 1.0 for each in spec.scale])  # 0 for a constant column
    return ((values - values.new_tensor(spec.offset)) / scale).contiguous()
