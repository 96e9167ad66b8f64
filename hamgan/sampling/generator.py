"""A trained game's `generate`, as a module in the data's own units."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hamgan.core.second_derivatives import WrittenOut
from hamgan.games.base import Game, full_description
from hamgan.gan.data import shape_of
from hamgan.gan.game import GAN
from hamgan.gan.generating import (
    Mode,
    as_in_training,
    check_mode,
    generated,
    is_generative,
    kept_in_eval_mode,
    latent_rows,
)
from hamgan.sampling.truncation import check_truncation, truncated
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream


class TrainedGenerator(nn.Module):
    """Maps latents, and labels or conditions, to samples in the data's own units and layout.

    Attributes:
        spec: The description of the data. A label is an index into `spec.classes`.
        latent_shape: The shape of one latent, which is standard normal.
        truncation: As for `hamgan.sample`.
        mode: As for `hamgan.sample`. It is None where neither the user nor the GAN has chosen.
        batch_size: The samples that training made at once, if that was recorded.
    """

    def __init__(self, game: Game, truncation: float = 1.0, mode: Mode | None = None) -> None:
        super().__init__()
        description, self._kept_in_eval_mode = full_description(game), kept_in_eval_mode(game)
        if not is_generative(game) or "spec" not in description:
            raise InputError(
                f"This {type(game).__name__} has no samples. They come from a game that has a "
                "method generate(latents), and has been fitted on a GANDataModule."
            )
        check_truncation(truncation)
        check_mode("mode", mode)
        self.game: Any = game
        self.spec = DataSpec.from_dict(description["spec"])
        self.latent_shape = shape_of(description.get("latent_dim") or cast(Any, game).latent_dim)
        self.truncation = float(truncation)
        self.mode = mode or (game._sample_mode if isinstance(game, GAN) else None)
        self.batch_size: int = description.get("pass_size", 0)
        if self.mode == "train" and not self.batch_size:
            raise InputError(
                "Training's mode needs training's batch size, which this checkpoint does not "
                "record. Resume it for one step, and save it again."
            )

    def forward(self, latents: Tensor, condition: Tensor | None = None) -> Tensor:
        paired = self.spec.condition
        if (condition is None) == bool(paired or self.spec.classes):
            second = " and conditions" if paired else " and labels" if self.spec.classes else ""
            raise InputError(f"This generator takes latents{second or ' alone'}.")
        if condition is not None and paired is not None:
            condition = to_training_units(paired, condition)
        inputs = [latents] if condition is None else [latents, condition]
        return self.spec.to_data_units(self.generate(*inputs))

    def generate(self, latents: Tensor, *condition: Tensor) -> Tensor:
        """Return samples as training sees them, with the truncation and in the mode."""
        if self.truncation == 1:
            return self._in_mode(latents, *condition)
        with truncated(self.game, self.truncation, latents) as nearer:
            return self._in_mode(nearer, *condition)

    def one_batch(self, mode: Mode | None, *inputs: Tensor) -> Tensor:
        """Call the game's `generate`, whose samples may be flat or lack an axis of size 1."""
        if mode is None:
            samples = generated(self.game, *inputs)
        else:
            with self._switched_to(mode):
                samples = generated(self.game, *inputs)
        if isinstance(self.game, GAN):  # a subclass may give another shape on purpose
            return samples
        found, shape = tuple(samples.shape) if isinstance(samples, Tensor) else (), self.spec.shape
        sizes = [[n for n in each if n != 1] for each in (found[1:], shape, [math.prod(shape)])]
        if not found or found[0] != inputs[0].shape[0] or sizes[0] not in sizes[1:]:
            raise InputError(
                f"{type(self.game).__name__}.generate must return a tensor with a sample of the "
                f"shape {shape} for each latent; got {found or type(samples).__name__}."
            )
        return samples.reshape(-1, *shape)

    def trial_inputs(self, count: int) -> list[Tensor]:
        """Latents, with each class in turn or with noise for conditions. They never change."""
        latents = latent_rows(0, np.arange(count), self.latent_shape)
        if (paired := self.spec.condition) is not None:
            return [latents, torch.from_numpy(stream(0, "trial").random((count, *paired.shape)))]
        classes = len(self.spec.classes)
        return [latents, torch.arange(count) % classes] if classes else [latents]

    def _in_mode(self, *inputs: Tensor) -> Tensor:
        if self.mode != "train":
            return self.one_batch(self.mode, *inputs)
        if torch.compiler.is_exporting():  # A graph for any batch size cannot split its batch.
            with WrittenOut({F.batch_norm: _batch_norm_of_each}):
                return self.one_batch("train", *inputs)
        # Batch statistics must be those of a batch of training: of its size, and of all classes.
        share = max(1, self.batch_size // max(1, len(self.spec.classes)))
        others = self.trial_inputs(self.batch_size)
        if self.spec.condition is not None:
            others[1] = inputs[1][torch.arange(self.batch_size) % len(inputs[1])]
        samples = []
        for own in zip(*(each.split(share) for each in inputs), strict=True):
            count = len(own[0])
            filled = (torch.cat([a, b[count:].to(a)]) for a, b in zip(own, others, strict=True))
            samples.append(self.one_batch("train", *filled)[:count])
        return torch.cat(samples)

    @contextmanager
    def _switched_to(self, mode: Mode) -> Iterator[None]:
        game, kept = self.game, self._kept_in_eval_mode
        with (
            game._sampling_in(mode) if isinstance(game, GAN) else nullcontext(),
            as_in_training(game, kept) if mode == "train" else nullcontext(),
        ):
            yield


def _batch_norm_of_each(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """For a batch of one, batch norm is instance norm."""
    if training:
        return F.instance_norm(input, weight=weight, bias=bias, eps=eps)
    return F.batch_norm(input, running_mean, running_var, weight, bias, eps=eps)


def to_training_units(spec: DataSpec, values: Tensor) -> Tensor:
    """Invert `spec.to_data_units`."""
    if spec.stored_as == "hwc":
        values = values.movedim(-1, 1)
    values = values.reshape(-1, *spec.shape).cpu().double()
    scale = values.new_tensor([each or 1.0 for each in spec.scale])  # 0 for a constant column
    return ((values - values.new_tensor(spec.offset)) / scale).contiguous()
