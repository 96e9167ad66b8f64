"""Logs how close a GAN's samples are to its data, and pictures of them."""

import math
import time
from typing import Any, Literal, get_args

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from hamgan import metrics as quality
from hamgan.games.base import Game
from hamgan.gan.collapse import CollapseWatch
from hamgan.gan.data import GANDataModule
from hamgan.gan.game import GAN
from hamgan.gan.generating import (
    evaluating,
    generated,
    in_mixed_batches,
    is_generative,
    latent_rows,
)
from hamgan.metrics.learned_features import shrunk
from hamgan.metrics.pictures import Picture, pair_grid, picture_of
from hamgan.monitors.base import Monitor
from hamgan.support.errors import InputError, check_choice, check_count, warn
from hamgan.support.limits import check_generated
from hamgan.support.randomness import derive_seed, seeded, stream

Extra = Literal["sliced_wasserstein", "precision_recall"]
_PICTURE_SHARE = 0.02  # of the run's time
_EVERY, _COUNT = 1000, 2000
_FEW = 4  # real samples: with fewer, there are no neighbours or correlations to speak of
_SIDE = 8  # images in a grid's row


class QualityMonitor(Monitor):
    """Logs `quality/…` and pictures for a GAN, and warns if its generator collapses.

    The Fréchet distance is always logged, with modes for a mixture, column errors for a table and
    the mean absolute error for pairs. Any other game on a GANDataModule is measured too, if it has
    `generate(latents)`, or `generate(latents, labels)` for conditional data.

    Args:
        every: The number of steps between measurements; 0 turns them off.
        count: The number of generated samples to compare, and of real ones at most.
        extra: Slower metrics to log as well.
        features: Compare this module's outputs instead of raw values. It is given samples as
            training sees them, and must keep the batch axis. A `hamgan.metrics.LearnedFeatures` is
            first trained on the data.
    """

    data: GANDataModule

    def __init__(
        self,
        every: int = _EVERY,
        count: int = _COUNT,
        extra: list[Extra] | None = None,
        features: nn.Module | None = None,
    ) -> None:
        super().__init__(every)
        check_count("count", count, least=16)
        for name in extra or []:
            check_choice("Each of extra", name, get_args(Extra))
        self.count = count
        self.extra = extra or []
        self.features = features
        # The command line gives every game a monitor with the defaults, whether or not it suits.
        settings = every, count, self.extra, features
        self._was_asked_for = every != 0 and settings != (_EVERY, _COUNT, [], None)

    def suits(self, game: Game) -> bool:
        return is_generative(game) and not getattr(game, "measures_own_quality", False)

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if not hasattr(self, "data"):
            return
        if not is_generative(pl_module):
            self._warn_unused(f"{type(pl_module).__name__} has no method generate(latents)")
        elif not isinstance(self.data, GANDataModule):
            self._warn_unused(f"the data is a {type(self.data).__name__}")
        elif self.interval:
            widest = max(math.prod(self.data.spec.shape), math.prod(self.data.latent_shape))
            check_generated(self.count * widest, "quality.count")

    def prepare(self) -> None:
        data = self.data
        self._can_generate = isinstance(data, GANDataModule)
        if not self._can_generate:
            return
        chosen = stream(data.seed, "quality").choice(data.size, min(self.count, data.size), False)
        with data.loading(0):
            self._real, _, *conditions = data.take(np.sort(chosen))
        key = derive_seed(data.seed, "quality")
        self._latents = latent_rows(key, np.arange(self.count), data.latent_shape)
        # The real sample whose condition each latent gets: classes keep the data's proportions.
        self._partners = torch.arange(self.count) * len(self._real) // self.count
        self._conditions = [each[self._partners] for each in conditions]
        self._began, self._drawing = time.monotonic(), 0.0
        with seeded(0, self.field.layout.device):
            self._can_generate = isinstance(self.game, GAN) or self._tries_generate()
            if not self._can_generate:
                return
            if isinstance(self.features, nn.Module):
                self.features.to(self.field.layout.device).eval()
            if isinstance(self.features, quality.InceptionFeatures):
                self.features.adapt(data.spec, self._real)
            if isinstance(self.features, quality.LearnedFeatures) and not self.features.is_fitted:
                self.features.fit(*self._to_learn_from()).to(self.field.layout.device)
            self._real_features = self._featured(self._own(self._real))
        self._collapse = CollapseWatch(self._real)
        if "precision_recall" in self.extra and data.size < _FEW:
            warn(f"Precision and recall need {_FEW} real samples or more, so they are not logged.")

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        if not self._can_generate:
            return {}
        self.field.begin()
        with seeded(0, self.field.layout.device):
            fake = self._generated(x, *map(self._own, (self._latents, *self._conditions)))
            values = self._scores(fake)
            self._draw(x, fake, step)
        is_watched = self.solver is not None and self.solver.method.checks != "off"
        if is_watched and self.data.processes.rank == 0:
            self._collapse.look(fake, step)
        return {f"quality/{name}": float(value) for name, value in values.items()}

    def _to_learn_from(self) -> list[Tensor]:
        """Return the same images and labels whatever the seed, so that runs share a network."""
        data, most = self.data, quality.LearnedFeatures.most_images
        chosen = np.sort(stream(0, "features").choice(data.size, min(most, data.size), False))
        parts = []
        with seeded(0):
            for chunk in np.array_split(chosen, math.ceil(len(chosen) / data.chunk_size)):
                images, _, *labels = data.take(chunk)
                parts.append([shrunk(images), *(labels if data.spec.classes else ())])
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def _warn_unused(self, cause: str) -> None:
        if self._was_asked_for and self.data.processes.rank == 0:
            warn(
                f"The settings of quality are not used, as {cause}. Quality is measured for a game "
                "on a GANDataModule whose generate(latents) gives samples like the data's."
            )

    def _tries_generate(self) -> bool:
        """A game's own `generate` may have another purpose, and must not stop its run."""
        self.field.begin()
        try:
            inputs = (part[:2] for part in (self._latents, *self._conditions))
            self._generated(self.field.layout.read(), *inputs)
        except Exception as error:
            self._warn_unused(f"{type(self.game).__name__}.generate failed ({error})")
            return False
        return True

    def _generated(self, x: Tensor, *inputs: Tensor) -> Tensor:
        game, data = self.game, self.data
        assert is_generative(game)
        size = min(data.batch_size, data.micro_batch_size or data.batch_size)

        def batch(*given: Tensor) -> Tensor:
            return generated(game, *given).reshape(len(given[0]), *data.spec.shape)

        with evaluating(self.game):
            return self.field.at(x, lambda: in_mixed_batches(batch, size, *inputs))

    def _scores(self, fake: Tensor) -> dict[str, Tensor]:
        spec, values = self.data.spec, {}
        real = self._real_features
        # One sample has no covariance to estimate; twice over, it has its true one of 0.
        pair = torch.cat([real, real]) if self.data.size == 1 else real, self._featured(fake)
        inception = isinstance(self.features, quality.InceptionFeatures)
        values["fid" if inception else "frechet"] = self._of(quality.FrechetDistance(), *pair)
        if "sliced_wasserstein" in self.extra:
            values["sliced_wasserstein"] = self._of(quality.SlicedWasserstein(), *pair)
        if "precision_recall" in self.extra and self.data.size >= _FEW:
            values |= self._of(quality.PrecisionRecall(), *pair)
        if spec.columns and not spec.modes and self.data.size >= _FEW:
            tables = (spec.to_data_units(t) for t in (self._own(self._real), fake))
            values |= self._of(quality.ColumnErrors(), *tables)
        if spec.modes:
            modes = quality.ModeCoverage(spec.modes, spec.mode_deviation).to(self._sync_device)
            modes.update(fake)
            values |= modes.compute()
        if spec.condition is not None:
            errors = (fake - self._real[self._own(self._partners)]).abs()
            share = errors.sum() / (self.count * math.prod(spec.shape))
            values["error"] = self.data.processes.sum(share.to(self._sync_device))
        return values

    def _of(self, metric: Any, real: Tensor, fake: Tensor) -> Any:
        metric.update(real.to(self._sync_device), real=True)
        metric.update(fake.to(self._sync_device), real=False)
        return metric.compute()  # gathers the processes' shares

    @property
    def _sync_device(self) -> torch.device:
        return self.field.layout.device if self.data.processes.count > 1 else torch.device("cpu")

    def _own(self, rows: Tensor) -> Tensor:
        share = self.data.processes.share(len(rows))
        return rows[share.start : share.stop]

    @torch.no_grad()
    def _featured(self, samples: Tensor) -> Tensor:
        if (extract := self.features) is None:
            return samples
        like = next(iter(getattr(extract, "parameters", list)()), self.field.layout.parameters[0])
        # As even as can be, since the last chunk is filled up.
        size = math.ceil(len(samples) / max(1, math.ceil(len(samples) / self.data.chunk_size)))
        try:
            return in_mixed_batches(lambda chunk: extract(chunk.to(like)), size, samples)
        except RuntimeError as error:
            raise InputError(
                f"The feature extractor failed on samples of the shape {self.data.spec.shape}: "
                f"{error}"
            ) from error

    def _draw(self, x: Tensor, fake: Tensor, step: int) -> None:
        began = time.monotonic()
        is_due = self.final or self._drawing <= _PICTURE_SHARE * (began - self._began)
        if not (is_due and (writers := self.writers())):
            return
        pictures = {"samples": self._picture(x, fake)}
        if self.data.spec.image:
            pictures["interpolations"] = self._interpolations(x)
        for writer in writers:
            for tag, picture in pictures.items():
                writer.add_image(tag, picture, step, dataformats="HWC")
        self._drawing += (time.monotonic() - began) if step else 0

    def _picture(self, x: Tensor, fake: Tensor) -> Picture:
        spec = self.data.spec
        if spec.image and spec.condition is not None:
            rows = _spread(min(24, len(self._real), len(fake)), len(fake))
            targets = self._real[self._partners[rows]]
            return pair_grid(spec, self._conditions[0][rows], fake[rows], targets)
        if spec.image and spec.classes:  # a row for each class
            labels = torch.arange(min(len(spec.classes), 16)).repeat_interleave(_SIDE)
            fake = self._generated(x, self._latents[torch.arange(len(labels)) % _SIDE], labels)
        elif spec.image:
            fake = fake[: _SIDE**2]
        return picture_of(spec, fake, self._real, _SIDE)

    def _interpolations(self, x: Tensor) -> Picture:
        """Each row goes from one latent to another, with its label or condition held."""
        starts, ends = self._latents[: 2 * _SIDE].reshape(2, _SIDE, 1, -1)
        # Along an arc, which stays standard normal. A straight line's middle is too short.
        angles = torch.linspace(0, math.pi / 2, _SIDE, dtype=starts.dtype)[:, None]
        latents = (angles.cos() * starts + angles.sin() * ends).reshape(
            -1, *self._latents.shape[1:]
        )
        rows = _spread(_SIDE, self.count).repeat_interleave(_SIDE)
        fake = self._generated(x, latents, *(each[rows] for each in self._conditions))
        return picture_of(self.data.spec, fake, self._real, _SIDE)


def _spread(count: int, among: int) -> Tensor:
    return torch.arange(count) * among // count
