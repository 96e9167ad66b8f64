"""A GAN of any two modules."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from hamgan.core.checks.first_pass import attempting
from hamgan.core.draw import Batch
from hamgan.core.passes import lazy_weight, trial_pass
from hamgan.core.protocols import turn_shortcut
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game
from hamgan.gan import outputs, suspicions
from hamgan.gan.adaptive import AdaptiveProbability
from hamgan.gan.augmentation import DEFAULT_AUGMENTATIONS, Augmentation
from hamgan.gan.average import Averaging, frozen_copy_of
from hamgan.gan.calling import call_discriminator, call_generator, check_condition_is_used
from hamgan.gan.data import GANDataModule, checked_latent_dim, shape_of
from hamgan.gan.generating import Mode, as_in_training, check_mode, evaluating, kept_in_eval_mode
from hamgan.gan.losses import LOSSES
from hamgan.gan.penalties import automatic_r1, gradient_norm_penalty, wgan_gp
from hamgan.gan.turns import GANTurns
from hamgan.networks import SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support import legacy
from hamgan.support.errors import InputError, check_choice, check_count, check_positive
from hamgan.support.randomness import derive_seed, seeded

LossName = Literal[
    "saturating", "nonsaturating", "wasserstein", "hinge", "least_squares", "relativistic"
]


class Forward(NamedTuple):
    """What the networks made of one batch."""

    real: Tensor
    fake: Tensor
    condition: list[Tensor]
    real_output: Any
    fake_output: Any
    latents: Tensor


class GAN(Game):
    """A generator against a discriminator: any two modules.

    Args:
        generator: G(latents) gives samples. For classes it is called as G(latents, labels), and
            for pairs as G(latents, condition) or G(condition).
        discriminator: D(samples), or D(samples, labels or condition), gives one logit for each,
            or a map of patches. A list holds scales. A tuple holds the logits, then extra heads.
        loss: A name, or a function from the real and the fake logits to the generator's loss and
            the discriminator's.
        r1: The weight of ½‖∇D‖² on real samples, in the discriminator's loss. For images,
            "auto" is in proportion to their pixels.
        r2: The weight of the same penalty on generated samples.
        gradient_penalty: The weight of WGAN-GP's (‖∇D‖ − 1)², between the two.
        ema_decay: The decay, such as 0.999, of a moving average of the generator to sample from.
        discriminator_output: Set it to "probability" if the discriminator ends in a sigmoid.
        reconstruction: The weight of the mean absolute error in the generator's loss, for pairs.
        clip: WGAN's bound on the discriminator's weights, such as 0.01.
        augment: Any of flip, translation, colour and cutout, or a differentiable module. It is
            applied to all that the discriminator sees.
        r1_every: Apply R1 at every k-th step, with k times the weight. Monitors see its mean.
        augment_probability: The chance that each augmentation changes a sample, or "adaptive" to
            follow how far the discriminator overfits (ADA). If it is not 1, `augment` is by default
            colour, translation and cutout.
        sample_mode: "train" keeps batch statistics and dropout on for samples, as pix2pix does. By
            default they are made in eval mode, with a warning where that differs much.
    """

    player_names = ("generator", "discriminator")
    default_monitors = ("ConvergenceMonitor", "QualityMonitor")
    #: Steps to add to the age of a moving average that was loaded, and so needs no warm-up.
    average_head_start: int = 0

    def __init__(
        self,
        generator: nn.Module,
        discriminator: nn.Module,
        loss: LossName | Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = "nonsaturating",
        r1: float | Literal["auto"] = 0.0,
        r2: float = 0.0,
        gradient_penalty: float = 0.0,
        ema_decay: float | None = None,
        discriminator_output: Literal["logit", "probability"] = "logit",
        reconstruction: float = 0.0,
        clip: float | None = None,
        augment: list[str] | nn.Module | str | None = None,
        r1_every: int = 1,
        augment_probability: float | Literal["adaptive"] = 1.0,
        sample_mode: Mode | None = None,
    ) -> None:
        super().__init__()
        for name, network in ("generator", generator), ("discriminator", discriminator):
            if not isinstance(network, nn.Module):
                raise InputError(f"{name} must be an nn.Module; got {network!r}.")
            if any(map(nn.parameter.is_lazy, network.parameters())):
                raise InputError(f"The {name} has lazy layers. Call it once first, to size them.")
        if not callable(loss):
            check_choice("loss", loss, LOSSES)
        if r1 != "auto":
            check_positive("r1", r1, or_zero=True)
        for name, weight in ("r2", r2), ("gradient_penalty", gradient_penalty):
            check_positive(name, weight, or_zero=True)
        if ema_decay is not None and not 0 < ema_decay < 1:
            raise InputError(f"ema_decay must be in (0, 1), such as 0.999; got {ema_decay!r}.")
        check_choice("discriminator_output", discriminator_output, ("logit", "probability"))
        check_positive("reconstruction", reconstruction, or_zero=True)
        check_count("r1_every", r1_every)
        if clip is not None:
            check_positive("clip", clip)
        _check_probability(augment_probability)
        check_mode("sample_mode", sample_mode)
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
        self._augmentation: Augmentation | None = None
        if augment is not None or augment_probability not in (0, 1):
            self._augmentation = Augmentation(DEFAULT_AUGMENTATIONS if augment is None else augment)
        is_adaptive = augment_probability == "adaptive"
        self.adaptive_augmentation = AdaptiveProbability() if is_adaptive else None
        self._probability = None if augment_probability in (1, "adaptive") else augment_probability
        self._sample_mode, self._in_eval_mode = sample_mode, kept_in_eval_mode(generator)
        self.register_load_state_dict_pre_hook(_with_own_augmentation)
        self._kept: list[Forward] | None = None
        legacy.set_unless_taken(self, clip=clip, augment=augment, r1_every=r1_every)
        legacy.set_unless_taken(
            self, augment_probability=augment_probability, sample_mode=sample_mode
        )

    @legacy.overridable
    def latent_shape(self) -> tuple[int, ...]:
        """The shape of one latent, once the GAN has met its data."""
        return shape_of(self.latent_dim)

    def players(self) -> Sequence[Iterable[nn.Parameter]]:
        return self.generator.parameters(), self.discriminator.parameters()

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        forward = self._forward(batch)
        real, fake, condition = forward.real, forward.fake, forward.condition
        real_logits = self._logits(forward.real_output, real)
        fake_logits = self._logits(forward.fake_output, fake)
        loss = self.loss if callable(self.loss) else LOSSES[self.loss]
        scales = map(loss, real_logits, fake_logits)
        generator_loss, discriminator_loss = map(outputs.mean, zip(*scales, strict=True))
        for penalty in self._penalties(forward, real_logits, fake_logits):
            discriminator_loss = discriminator_loss + penalty
        generator_loss = self._with_reconstruction(generator_loss, real, fake, condition)
        losses = generator_loss, discriminator_loss
        if self._has_extra_losses():
            with self._keeping([forward]):
                extra = _checked_terms(self.extra_losses(real, fake, batch[1], *condition))
            losses = generator_loss + extra[0], discriminator_loss + extra[1]
        if self.adaptive_augmentation is not None and self.training:  # last: a pass has one p
            self.adaptive_augmentation.update(real_logits, fake_logits, self.loss)
        return losses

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
        for kept in self._kept or ():
            is_alike = all(a is b for a, b in zip(condition, kept.condition, strict=False))
            if is_alike and (samples is kept.real or samples is kept.fake):
                return kept.real_output if samples is kept.real else kept.fake_output
        return self._output(samples, condition)

    def project(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._clip is None:
            return {}
        own = {name: p for name, p in parameters.items() if name.startswith("discriminator.")}
        return {name: p.clamp(-self._clip, self._clip) for name, p in own.items()}

    def is_constrained(self) -> bool:
        return self._clip is not None or legacy.overrides_project(self, GAN)

    def suspicions(self, batch: Sequence[Tensor]) -> list[str]:
        """What looks wrong with the networks on this batch, each with its fix."""
        found: list[str] = []
        with trial_pass(self, trial := Batch(batch, len(batch[0]), seed=0)):
            with self._keeping([]) as kept:
                self.losses(trial.copied_data())
            for look in suspicions.SUSPICIONS if kept else ():  # A subclass may not call losses.
                with attempting("The networks"):
                    found += look(self, kept[0])
        if self.adaptive_augmentation is not None and not kept:
            found.append(
                'augment_probability="adaptive" follows the logits in GAN.losses, which these '
                "losses do not call, so it stays at 0. Use extra_losses, or give it a number."
            )
        return found

    def adapt(self, data: GameDataModule) -> None:
        if not isinstance(data, GANDataModule):
            raise InputError(
                f"GAN needs a GANDataModule, not a {type(data).__name__}. "
                "Give your data to one as its source."
            )
        self.build(data.spec, data.latent_dim, data.seed)
        if self.generator.training:
            self._in_eval_mode = kept_in_eval_mode(self.generator)
        if self.adaptive_augmentation is not None:
            self.adaptive_augmentation.batch_size = data.total_batch_size

    def build(self, spec: DataSpec, latent_dim: int | Sequence[int], seed: int = 0) -> None:
        """Size the shipped networks, and start the moving average."""
        if self._reconstructs and spec.condition is None:
            raise InputError(
                "reconstruction compares each generated sample with its own real one, so it needs "
                "pairs. Set --data.conditional paired, or leave it out."
            )
        self.spec, self.latent_dim = spec, checked_latent_dim(latent_dim)
        if self.r1 == "auto":
            self.r1 = automatic_r1(spec)
        self._averaging: Averaging | None = None
        with seeded(derive_seed(seed, "networks")):
            for network in self.generator, self.discriminator:
                if isinstance(network, SizedNetwork) and not network.built:
                    network.build(spec, math.prod(shape_of(self.latent_dim)))
        if self.ema_decay is not None and self.average is None:
            self.average = frozen_copy_of(self.generator)

    @torch.no_grad()
    def update_averages(self, steps: int) -> None:
        self._log_augmentation(steps)
        if self.average is None or self.ema_decay is None:
            return
        if self._averaging is None:
            self._averaging = Averaging(self.average, self.generator)
        # A young average forgets faster, or it would hold the initial weights for long.
        age = steps + self.average_head_start
        self._averaging.update(1 - min(self.ema_decay, age / (age + 9)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.average_head_start:
            checkpoint["hamgan"]["average_head_start"] = self.average_head_start

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        saved = checkpoint.get("hamgan", {})
        self.average_head_start = saved.get("average_head_start", 0)
        if self._is_fitting() and "spec" in saved:
            self._resize(DataSpec.from_dict(saved["spec"]))

    @torch.no_grad()
    def generate(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        """Samples as training sees them: from the moving average if there is one, in `sample_mode`.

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
        is_as_trained = self._sample_mode == "train"
        with as_in_training(network, self._in_eval_mode) if is_as_trained else evaluating(network):
            # Not len(latents), which would fix the batch size in an exported graph.
            return call_generator(network, *inputs).reshape(latents.shape[0], *self.spec.shape)

    @contextmanager
    def _sampling_in(self, mode: Mode) -> Iterator[None]:
        before, self._sample_mode = self._sample_mode, mode
        try:
            yield
        finally:
            self._sample_mode = before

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
        chosen = {"sample_mode": self._sample_mode} if self._sample_mode else {}
        return {"spec": asdict(self.spec), "latent_dim": self.latent_dim} | chosen

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not hasattr(self, "spec") and "spec" in description:
            self.build(DataSpec.from_dict(description["spec"]), description["latent_dim"])
            self._sample_mode = self._sample_mode or description.get("sample_mode")

    def _resize(self, spec: DataSpec) -> None:
        """Size the shipped networks as a resumed run had them: its data is restored only later."""
        if (spec.shape, len(spec.classes)) != (self.spec.shape, len(self.spec.classes)):
            for network in self.generator, self.discriminator, self.average:
                if isinstance(network, SizedNetwork):
                    like = next(network.parameters())
                    network.build(spec, math.prod(shape_of(self.latent_dim)))
                    network.to(like).requires_grad_(network is not self.average)

    def _forward(self, batch: Sequence[Tensor]) -> Forward:
        real, latents, *condition = batch
        has_extra = self._has_extra_losses()
        if condition and not (has_extra or self._reconstructs):
            check_condition_is_used(self.discriminator, real, condition[0])
        # The generator may change its inputs in place.
        inputs = [each.clone() for each in batch[1:]] if condition or has_extra else [latents]
        fake = call_generator(self.generator, *inputs)
        real = outputs.shaped_like(fake, real)
        if self._r1_now():
            real = real.detach().requires_grad_()
        if self.r2 and not fake.requires_grad:  # The generator is frozen in the other's turn.
            fake = fake.detach().requires_grad_()
        on_real, on_fake = self._output(real, condition), self._output(fake, condition)
        forward = Forward(real, fake, condition, on_real, on_fake, latents)
        if self._kept is not None:
            self._kept.append(forward)
        return forward

    @contextmanager
    def _keeping(self, kept: list[Forward]) -> Iterator[list[Forward]]:
        """Meanwhile, forward passes are added to this list, and `discriminate` reuses them."""
        outer, self._kept = self._kept, kept
        try:
            yield kept
        finally:
            self._kept = outer

    def _has_extra_losses(self) -> bool:
        return legacy.overrides_extra_losses(self, GAN)

    def _r1_now(self) -> float:
        if self.r1 == "auto":
            raise InputError('r1="auto" needs the size of the images. Call adapt(data) first.')
        return self.r1 and self.r1 * lazy_weight(self._r1_every)

    def _output(self, samples: Tensor, condition: Sequence[Tensor]) -> Any:
        return call_discriminator(self.discriminator, *self._augmented(samples, condition))

    def _augmented(self, samples: Tensor, condition: Sequence[Tensor]) -> list[Tensor]:
        if self._augmentation is None:
            return [samples, *condition]
        adaptive = self.adaptive_augmentation
        probability: Any = self._probability if adaptive is None else adaptive.probability
        augment = partial(self._augmentation, probability=probability)
        spec = getattr(self, "spec", None)
        if samples.ndim == 2 and spec and spec.image and self._augmentation.names:
            images, *others = augment(samples.unflatten(1, spec.shape), *condition)
            return [images.flatten(1), *others]
        return augment(samples, *condition)

    def _log_augmentation(self, steps: int) -> None:
        if (adaptive := self.adaptive_augmentation) is None or not self._is_fitting():
            return
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and (steps == self.trainer.max_steps or steps % every == 0):
            has_logger = bool(self.trainer.loggers)
            self.log("augment/probability", adaptive.probability, logger=has_logger)
            self.log("augment/overfitting", adaptive.overfitting, logger=has_logger)

    def _with_reconstruction(
        self, loss: Tensor, real: Tensor, fake: Tensor, condition: Sequence[Tensor]
    ) -> Tensor:
        if self._reconstructs and condition:
            return loss + self.reconstruction * (fake - real).abs().mean()
        return loss

    def _logits(self, output: Any, samples: Tensor) -> list[Tensor]:
        """The logits of each scale."""
        given = outputs.logits_per_scale(output)
        scales = [outputs.by_sample(logits, samples, self.discriminator) for logits in given]
        if self.discriminator_output == "probability":
            return [outputs.logits_of(scale) for scale in scales]
        if isinstance(self.loss, str) and any(map(suspicions.ends_in_sigmoid, given)):
            raise InputError(
                f"The discriminator ends in a sigmoid, but the {self.loss} loss takes logits. "
                'Remove the sigmoid, or set discriminator_output="probability".'
            )
        return scales

    def _penalties(
        self, forward: Forward, real_logits: list[Tensor], fake_logits: list[Tensor]
    ) -> Iterable[Tensor]:
        real, fake, condition, *_ = forward

        def score(mixed: Tensor) -> Tensor:
            return outputs.score(self._logits(self._output(mixed, condition), mixed))

        if r1 := self._r1_now():
            yield r1 * gradient_norm_penalty(outputs.score(real_logits), real)
        if self.r2:
            yield self.r2 * gradient_norm_penalty(outputs.score(fake_logits), fake)
        if self.gradient_penalty:
            yield self.gradient_penalty * wgan_gp(score, real, fake)


turn_shortcut.register(GAN, lambda gan: GANTurns(gan, GAN))


def _with_own_augmentation(gan: GAN, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Weights fit a GAN whether or not its augmentation is adaptive."""
    prefix += "adaptive_augmentation."
    if gan.adaptive_augmentation is None:
        for key in [key for key in state if key.startswith(prefix)]:
            del state[key]
    else:
        state.update(gan.adaptive_augmentation.state_dict(prefix=prefix) | state)


def _check_probability(value: object) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (0 <= value <= 1 if is_number else value == "adaptive"):  # type: ignore[operator]
        raise InputError(f'augment_probability must be from 0 to 1, or "adaptive"; got {value!r}.')


def _checked_terms(terms: Any) -> Sequence[Tensor | float]:
    is_pair = isinstance(terms, tuple | list) and len(terms) == 2
    if not is_pair or any(term is None or getattr(term, "ndim", 0) for term in terms):
        raise InputError(
            "extra_losses must return two scalars, the generator's term and the discriminator's, "
            "as in `return term.mean(), 0`."
        )
    return terms
