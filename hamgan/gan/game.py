"""A GAN of any two modules."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor, nn

from hamgan.core.draw import Batch
from hamgan.core.passes import CURRENT_PASS, Pass, lazy_weight
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.gan import outputs, suspicions
from hamgan.gan.augmentation import Augmentation
from hamgan.gan.average import Averaging, copy_of
from hamgan.gan.calling import (
    call_discriminator,
    call_generator,
    takes_both_as_one,
    takes_condition,
)
from hamgan.gan.data import GANDataModule, checked_latent_dim, shape_of
from hamgan.gan.generating import evaluating
from hamgan.gan.losses import LOSSES
from hamgan.gan.penalties import gradient_norm_penalty, wgan_gp
from hamgan.networks import SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support import legacy
from hamgan.support.errors import InputError, check_choice, check_count, check_positive
from hamgan.support.randomness import derive_seed, seeded

LossName = Literal[
    "saturating", "nonsaturating", "wasserstein", "hinge", "least_squares", "relativistic"
]

# During `extra_losses`: samples, their condition, and the discriminator's output for them.
_JUDGED: ContextVar[Sequence[tuple[Tensor, list[Tensor], Any]]] = ContextVar("judged", default=())
# During `suspicions`: real samples, fake ones, and the discriminator's output for the real.
_WATCHED: ContextVar[list[tuple[Tensor, Tensor, Any]] | None] = ContextVar("watched", default=None)


class GAN(Game):
    """A generator against a discriminator: any two modules.

    Args:
        generator: G(latents) gives samples; G(latents, labels) for conditional data. For pairs,
            G(latents, condition) or G(condition).
        discriminator: D(samples), or D(samples, labels or condition), gives one logit for each,
            or a map of patches. A list holds scales. A tuple holds the logits, then extra heads.
        loss: A name, or a function from the real and the fake logits to the generator's loss and
            the discriminator's.
        r1: The weight of ½‖∇D‖² on real samples, in the discriminator's loss.
        r2: The same on generated samples.
        gradient_penalty: The weight of WGAN-GP's (‖∇D‖ − 1)², between the two.
        ema_decay: Keep a moving average of the generator, such as 0.999, and sample from that.
        discriminator_output: "probability" for a discriminator that ends in a sigmoid.
        reconstruction: For pairs: the weight of the mean absolute error, in the generator's loss.
        clip: WGAN's bound on the discriminator's weights, such as 0.01.
        augment: Any of flip, translation, colour and cutout, or a differentiable module. It is
            applied to all that the discriminator sees.
        r1_every: Lazy R1: at every k-th step, with k times the weight. Monitors see its mean.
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
        discriminator_output: Literal["logit", "probability"] = "logit",
        reconstruction: float = 0.0,
        clip: float | None = None,
        augment: list[str] | nn.Module | str | None = None,
        r1_every: int = 1,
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
        check_choice("discriminator_output", discriminator_output, ("logit", "probability"))
        check_positive("reconstruction", reconstruction, or_zero=True)
        check_count("r1_every", r1_every)
        if clip is not None:
            check_positive("clip", clip)
        self.generator = generator
        self.discriminator = discriminator
        self.loss = loss
        self.r1, self.r2, self.gradient_penalty = r1, r2, gradient_penalty
        self.ema_decay = ema_decay
        self.average: nn.Module | None = None
        self.discriminator_output = discriminator_output
        self.reconstruction = reconstruction
        # A subclass may have a `clip` or an `augment` of its own, which must not turn these on.
        self._clip, self._reconstructs, self._r1_every = clip, reconstruction > 0, r1_every
        self._augmentation = None if augment is None else Augmentation(augment)
        legacy.set_unless_taken(self, clip=clip, augment=augment, r1_every=r1_every)

    @legacy.overridable
    def latent_shape(self) -> tuple[int, ...]:
        """The shape of one latent, once the GAN has met its data."""
        return shape_of(self.latent_dim)

    def players(self) -> Sequence[Iterable[nn.Parameter]]:
        return self.generator.parameters(), self.discriminator.parameters()

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        real, latents, *condition = batch
        extra = legacy.overrides_extra_losses(self, GAN)
        if condition:
            self._check_condition_is_used(real, condition[0], extra)
        # The generator may change its inputs in place.
        inputs = [each.clone() for each in batch[1:]] if condition or extra else [latents]
        fake = call_generator(self.generator, *inputs)
        real = _shaped_like(fake, real)
        if self._r1_now():
            real = real.detach().requires_grad_()
        on_real, on_fake = self._output(real, condition), self._output(fake, condition)
        if (watched := _WATCHED.get()) is not None:
            watched.append((real, fake, on_real))
        real_logits, fake_logits = self._logits(on_real, real), self._logits(on_fake, fake)
        loss = self.loss if callable(self.loss) else LOSSES[self.loss]
        scales = map(loss, real_logits, fake_logits)
        generator_loss, discriminator_loss = map(outputs.mean, zip(*scales, strict=True))
        for penalty in self._penalties(real, fake, real_logits, fake_logits, condition):
            discriminator_loss = discriminator_loss + penalty
        if self._reconstructs and condition:
            generator_loss = generator_loss + self.reconstruction * (fake - real).abs().mean()
        if not extra:
            return generator_loss, discriminator_loss
        token = _JUDGED.set([(real, condition, on_real), (fake, condition, on_fake)])
        try:
            terms = _checked_terms(self.extra_losses(real, fake, latents, *condition))
        finally:
            _JUDGED.reset(token)
        return generator_loss + terms[0], discriminator_loss + terms[1]

    def extra_losses(
        self, real: Tensor, fake: Tensor, latents: Tensor, *condition: Tensor
    ) -> tuple[Tensor | float, Tensor | float]:
        """Two terms to add: to the generator's loss, and to the discriminator's.

        `discriminate(fake, *condition)` gives the extra heads. Detach nothing: each player
        descends only its own loss.
        """
        return 0.0, 0.0

    def discriminate(self, samples: Tensor, *condition: Tensor) -> Any:
        """All that the discriminator returns for these samples, after any augmentation.

        For the `real` and the `fake` of `extra_losses`, it is what the losses were made from.
        """
        for judged, given, output in _JUDGED.get():
            if judged is samples and all(a is b for a, b in zip(condition, given, strict=False)):
                return output
        return self._output(samples, condition)

    def project(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._clip is None:
            return {}
        own = {name: p for name, p in parameters.items() if name.startswith("discriminator.")}
        return {name: p.clamp(-self._clip, self._clip) for name, p in own.items()}

    def is_constrained(self) -> bool:
        return self._clip is not None or legacy.overrides_project(self, GAN)

    def suspicions(self, batch: Sequence[Tensor]) -> list[str]:
        """What looks wrong with the networks on this batch, each with its mend."""
        found = []
        for real, fake, output in self._watch(batch)[:1]:  # none, if a subclass does it all itself
            if self.discriminator_output == "probability":
                found += suspicions.of_probabilities(output)
            elif isinstance(self.loss, str):
                found += suspicions.of_logits(output, self.loss)
            found += suspicions.of_heads(output, legacy.overrides_extra_losses(self, GAN))
            found += suspicions.of_range(fake, real, getattr(self, "spec", None))
        return found

    def adapt(self, data: GameDataModule) -> None:
        if not isinstance(data, GANDataModule):
            raise InputError(
                f"GAN needs a GANDataModule, not a {type(data).__name__}. "
                "Give your data to one as its source."
            )
        self.build(data.spec, data.latent_dim, data.seed)

    def build(self, spec: DataSpec, latent_dim: int | Sequence[int], seed: int = 0) -> None:
        """Size the shipped networks, and start the moving average."""
        if self._reconstructs and spec.condition is None:
            raise InputError(
                "reconstruction compares each generated sample with its own real one, so it needs "
                "pairs. Set --data.conditional paired, or leave it out."
            )
        self.spec, self.latent_dim = spec, checked_latent_dim(latent_dim)
        self._averaging: Averaging | None = None
        with seeded(derive_seed(seed, "networks")):
            for network in self.generator, self.discriminator:
                if isinstance(network, SizedNetwork) and not network.built:
                    network.build(spec, math.prod(shape_of(self.latent_dim)))
        if self.ema_decay is not None and self.average is None:
            self.average = copy_of(self.generator).requires_grad_(False)

    @torch.no_grad()
    def update_averages(self, steps: int) -> None:
        if self.average is None or self.ema_decay is None:
            return
        if self._averaging is None:
            self._averaging = Averaging(self.average, self.generator)
        # A young average forgets faster, or it would hold the initial weights for long.
        self._averaging.update(1 - min(self.ema_decay, steps / (steps + 9)))

    @torch.no_grad()
    def generate(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        """Samples as training sees them: from the moving average if there is one, in eval mode.

        For pairs, `labels` are the conditions, as training sees them too.
        """
        network = self.generator if self.average is None else self.average
        like = next(network.parameters())
        inputs = [latents.to(like, copy=True)]  # the generator may change them in place
        if labels is not None:
            is_label = self.spec.condition is None
            inputs.append(labels.to(like.device, None if is_label else like.dtype, copy=True))
        elif self.spec.condition is not None:
            raise InputError("This GAN was trained on pairs. Give it a condition for each sample.")
        if latents.shape[1:] == (math.prod(shape_of(self.latent_dim)),):
            inputs[0] = inputs[0].unflatten(1, shape_of(self.latent_dim))
        with evaluating(network):
            return call_generator(network, *inputs).reshape(len(latents), *self.spec.shape)

    def predict_step(self, batch: Any, *_: Any) -> Tensor:
        """Samples for a tensor of latents, or for the latents and labels in a batch of the data."""
        if isinstance(batch, Tensor):
            return self.generate(batch)
        if self.spec.condition is not None:
            return self.generate(*batch[-2:])
        is_data = len(batch) > 1 and batch[1].is_floating_point()
        return self.generate(*batch[is_data:])

    def description_of_data(self) -> dict[str, Any]:
        """What sampling needs to know of the data, so that it can do without it."""
        if not hasattr(self, "spec"):
            return {}
        return {"spec": asdict(self.spec), "latent_dim": self.latent_dim}

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not hasattr(self, "spec") and "spec" in description:
            self.build(DataSpec.from_dict(description["spec"]), description["latent_dim"])

    def _r1_now(self) -> float:
        return self.r1 and self.r1 * lazy_weight(self._r1_every)

    def _check_condition_is_used(self, real: Tensor, condition: Tensor, extra: bool) -> None:
        if takes_condition(self.discriminator) or extra or self._reconstructs:
            return
        if not takes_both_as_one(self.discriminator, real, condition):
            raise InputError(
                "The discriminator takes no labels or conditions, so nothing would tie samples to "
                "them. Give its forward a second argument, or use them in GAN.extra_losses or, "
                "for pairs, with reconstruction."
            )

    def _output(self, samples: Tensor, condition: Sequence[Tensor]) -> Any:
        if self._augmentation is not None:
            samples, *condition = self._augmentation(samples, *condition)
        return call_discriminator(self.discriminator, samples, *condition)

    def _logits(self, output: Any, samples: Tensor) -> list[Tensor]:
        """For each scale."""
        verdicts = outputs.verdicts(output)
        scales = [outputs.by_sample(verdict, samples) for verdict in verdicts]
        if self.discriminator_output == "probability":
            return [outputs.logits_of(scale) for scale in scales]
        if isinstance(self.loss, str) and any(map(suspicions.ends_in_sigmoid, verdicts)):
            raise InputError(
                f"The discriminator ends in a sigmoid, but the {self.loss} loss takes logits. "
                'Remove the sigmoid, or set discriminator_output="probability".'
            )
        return scales

    def _penalties(
        self,
        real: Tensor,
        fake: Tensor,
        real_logits: list[Tensor],
        fake_logits: list[Tensor],
        condition: list[Tensor],
    ) -> Iterable[Tensor]:
        def score(mixed: Tensor) -> Tensor:
            return outputs.score(self._logits(self._output(mixed, condition), mixed))

        if r1 := self._r1_now():
            yield r1 * gradient_norm_penalty(outputs.score(real_logits), real)
        if self.r2:
            yield self.r2 * gradient_norm_penalty(outputs.score(fake_logits), fake)
        if self.gradient_penalty:
            yield self.gradient_penalty * wgan_gp(score, real, fake)

    def _watch(self, batch: Sequence[Tensor]) -> list[tuple[Tensor, Tensor, Any]]:
        """What `losses` sees in a pass that leaves buffers, state and random numbers alone."""
        watched: list[tuple[Tensor, Tensor, Any]] = []
        whole = Batch(batch, len(batch[0]), seed=0)
        buffers = {name: buffer.clone() for name, buffer in self.named_buffers()}
        repeat = CURRENT_PASS.set(Pass(whole, False, False, [], buffers))
        watching = _WATCHED.set(watched)
        try:
            with seeded(0, batch[0].device), torch.enable_grad():
                self.losses(whole.copied_data())
        finally:
            _WATCHED.reset(watching)
            CURRENT_PASS.reset(repeat)
            with torch.no_grad():
                for name, before in buffers.items():
                    self.get_buffer(name).copy_(before)
        return watched


def _checked_terms(terms: Any) -> Sequence[Tensor | float]:
    is_pair = isinstance(terms, tuple | list) and len(terms) == 2
    if not is_pair or any(term is None or getattr(term, "ndim", 0) for term in terms):
        raise InputError(
            "extra_losses must return two scalars, the generator's term and the discriminator's, "
            "as in `return term.mean(), 0`."
        )
    return terms


def _shaped_like(fake: Tensor, real: Tensor) -> Tensor:
    """The real samples, flattened for a generator whose samples are flat."""
    if not isinstance(fake, Tensor):
        raise InputError(
            f"The generator returned {type(fake).__name__}. Return the samples alone, as a tensor."
        )
    if fake.shape == real.shape:
        return real
    if fake.shape == (len(real), real[0].numel()):
        return real.reshape(fake.shape)
    raise InputError(
        f"The generator gives samples of the shape {tuple(fake.shape[1:])}, but the data's is "
        f"{tuple(real.shape[1:])}. Change the generator's last layer to fit."
    )
