"""A GAN of any two modules."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor, nn

from hamgan.data.gan import GANDataModule
from hamgan.data.module import GameDataModule
from hamgan.data.spec import DataSpec
from hamgan.games.base import Game
from hamgan.games.losses import LOSSES
from hamgan.games.penalties import gradient_norm_penalty, wgan_gp
from hamgan.networks import SizedNetwork
from hamgan.support.errors import InputError, check_choice, check_positive
from hamgan.support.private import lerp_each
from hamgan.support.randomness import derive_seed, seeded

LossName = Literal[
    "saturating", "nonsaturating", "wasserstein", "hinge", "least_squares", "relativistic"
]


class GAN(Game):
    """A generator against a discriminator: any two modules.

    Args:
        generator: G(latents) gives samples; G(latents, labels) for conditional data.
        discriminator: D(samples) gives one logit for each; D(samples, labels) likewise.
        loss: A name, or a function from the real and the fake logits to the generator's loss and
            the discriminator's.
        r1: The weight of ½‖∇D‖² on real samples, in the discriminator's loss.
        r2: The same on generated samples.
        gradient_penalty: The weight of WGAN-GP's (‖∇D‖ − 1)², between the two.
        ema_decay: Keep a moving average of the generator, such as 0.999, and sample from that.
    """

    player_names = ("generator", "discriminator")
    default_monitors = ("ConvergenceMonitor", "QualityMonitor")

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        loss: LossName | Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = "nonsaturating",
        r1: float = 0.0,
        r2: float = 0.0,
        gradient_penalty: float = 0.0,
        ema_decay: float | None = None,
    ) -> None:
        super().__init__()
        for name, network in ("generator", generator), ("discriminator", discriminator):
            if not isinstance(network, nn.Module):
                raise InputError(f"{name} must be an nn.Module; got {network!r}.")
            if any(map(nn.parameter.is_lazy, network.parameters())):
                raise InputError(f"The {name} has lazy layers. Call it once first, to size them.")
        if not callable(loss):
            check_choice("loss", loss, LOSSES)
        for name, weight in ("r1", r1), ("r2", r2), ("gradient_penalty", gradient_penalty):
            check_positive(name, weight, or_zero=True)
        if ema_decay is not None and not 0 < ema_decay < 1:
            raise InputError(f"ema_decay must be in (0, 1), such as 0.999; got {ema_decay!r}.")
        self.generator = generator
        self.discriminator = discriminator
        self.loss = loss
        self.r1, self.r2, self.gradient_penalty = r1, r2, gradient_penalty
        self.ema_decay = ema_decay
        self.average: nn.Module | None = None

    def players(self) -> Sequence[Iterable[nn.Parameter]]:
        return self.generator.parameters(), self.discriminator.parameters()

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        real, latents, *labels = batch
        fake = self.generator(latents, *labels)
        real = _shaped_like(fake, real)
        if self.r1:
            real = real.detach().requires_grad_()
        real_logits, fake_logits = self._logits(real, labels), self._logits(fake, labels)
        loss = self.loss if callable(self.loss) else LOSSES[self.loss]
        generator_loss, discriminator_loss = loss(real_logits, fake_logits)
        penalties = []
        if self.r1:
            penalties.append(self.r1 * gradient_norm_penalty(real_logits, real))
        if self.r2:
            penalties.append(self.r2 * gradient_norm_penalty(fake_logits, fake))
        if self.gradient_penalty:
            penalty = wgan_gp(lambda mixed: self._logits(mixed, labels), real, fake)
            penalties.append(self.gradient_penalty * penalty)
        return generator_loss, sum(penalties, start=discriminator_loss)

    def adapt(self, data: GameDataModule) -> None:
        if not isinstance(data, GANDataModule):
            raise InputError(
                f"GAN needs a GANDataModule, not a {type(data).__name__}. "
                "Give your data to one as its source."
            )
        self.build(data.spec, data.latent_dim, data.seed)

    def build(self, spec: DataSpec, latent_dim: int, seed: int = 0) -> None:
        """Size the shipped networks, and start the moving average."""
        self.spec, self.latent_dim = spec, latent_dim
        self._averaged: list[list[Tensor]] | None = None
        with seeded(derive_seed(seed, "networks")):
            for network in self.generator, self.discriminator:
                if isinstance(network, SizedNetwork) and not network.built:
                    network.build(spec, latent_dim)
        if self.ema_decay is not None and self.average is None:
            self.average = copy_of(self.generator).requires_grad_(False)

    @torch.no_grad()
    def update_averages(self, steps: int) -> None:
        if self.average is None or self.ema_decay is None:
            return
        # A young average forgets faster, or it would hold the initial weights for long.
        decay = min(self.ema_decay, steps / (steps + 9))
        if self._averaged is None:  # walking the modules takes longer than the arithmetic
            networks = self.average, self.generator
            self._averaged = [list(network.parameters()) for network in networks]
            self._has_buffers = any(True for _ in self.generator.buffers())
        means, new = self._averaged
        lerp_each(means, new, 1 - decay)
        if self._has_buffers:
            for kept, buffer in zip(self.average.buffers(), self.generator.buffers(), strict=True):
                kept.copy_(buffer)

    @torch.no_grad()
    def generate(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        """Samples as training sees them: from the moving average if there is one, in eval mode."""
        network = self.generator if self.average is None else self.average
        like = next(network.parameters())
        inputs = [latents.to(like)] + ([] if labels is None else [labels.to(like.device)])
        modes = {module: module.training for module in network.modules()}
        try:
            return network.eval()(*inputs).reshape(len(latents), *self.spec.shape)
        finally:
            for module, training in modes.items():
                module.training = training

    def predict_step(self, batch: Any, *_: Any) -> Tensor:
        """Samples for a tensor of latents, or for the latents and labels in a batch of the data."""
        if isinstance(batch, Tensor):
            return self.generate(batch)
        is_data = len(batch) > 1 and batch[1].is_floating_point()
        return self.generate(*batch[is_data:])

    def description(self) -> dict[str, Any]:
        """What sampling needs to know of the data, so that it can do without it."""
        if not hasattr(self, "spec"):
            return {}
        return {"spec": asdict(self.spec), "latent_dim": self.latent_dim}

    def rebuild(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not hasattr(self, "spec") and "spec" in description:
            self.build(DataSpec(**description["spec"]), description["latent_dim"])

    def _logits(self, samples: Tensor, labels: list[Tensor]) -> Tensor:
        logits = self.discriminator(samples, *labels)
        if logits.shape[:1] != samples.shape[:1] or logits.numel() != len(samples):
            raise InputError(
                f"The discriminator must give one logit for each of {len(samples)} samples, but "
                f"gave the shape {tuple(logits.shape)}. End it in a layer with one output."
            )
        if isinstance(self.loss, str) and _ends_in_sigmoid(logits):
            raise InputError(
                f"The discriminator ends in a sigmoid, but the {self.loss} loss takes logits. "
                "Remove the sigmoid."
            )
        return logits.flatten()


def copy_of(network: nn.Module) -> nn.Module:
    """A deep copy, also where a hook keeps a computed weight, as torch's older norms do."""
    computed = {
        id(value): value.detach().clone()
        for module in network.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(network, computed)


def _ends_in_sigmoid(output: Tensor) -> bool:
    node = output.grad_fn
    while node is not None and node.name().startswith(("View", "Squeeze", "Select")):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("Sigmoid")


def _shaped_like(fake: Tensor, real: Tensor) -> Tensor:
    """The real samples, flattened for a generator whose samples are flat."""
    if fake.shape == real.shape:
        return real
    if fake.shape == (len(real), real[0].numel()):
        return real.reshape(fake.shape)
    raise InputError(
        f"The generator gives samples of the shape {tuple(fake.shape[1:])}, but the data's is "
        f"{tuple(real.shape[1:])}. Change the generator's last layer to fit."
    )
