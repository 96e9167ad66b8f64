"""Logs how close a GAN's samples are to its data, and pictures of them."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal, get_args

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from hamgan import metrics as quality
from hamgan.data.gan import GANDataModule
from hamgan.games.base import Game
from hamgan.games.gan import GAN
from hamgan.metrics.pictures import Picture, picture_of
from hamgan.monitors.base import Monitor
from hamgan.support.errors import InputError, check_choice, check_count
from hamgan.support.limits import check_generated
from hamgan.support.randomness import derive_seed, normal_rows, stream

Extra = Literal["sliced_wasserstein", "precision_recall"]
_PICTURE_SHARE = 0.02  # of the run's time


class QualityMonitor(Monitor):
    """Logs `quality/…` and pictures for a GAN. Other games have no samples, and are left alone.

    The Fréchet distance is always logged, with modes for a mixture and column errors for a table.

    Args:
        every: Steps between measurements; 0 turns them off.
        count: Generated samples, and the most real ones, to compare.
        extra: Slower metrics to log as well.
        features: Compare this module's outputs instead of raw values. It is given samples as
            training sees them, and must keep the batch axis.
    """

    game: GAN
    data: GANDataModule

    def __init__(
        self,
        every: int = 1000,
        count: int = 2000,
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

    def suits(self, game: Game) -> bool:
        return isinstance(game, GAN)

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if self.interval:
            check_generated(self.count * math.prod(self.data.spec.shape), "quality.count")

    def prepare(self) -> None:
        data = self.data
        chosen = stream(data.seed, "quality").choice(data.size, min(self.count, data.size), False)
        with data.loading(0):
            self._real, _, *labels = data.take(np.sort(chosen))
        key = derive_seed(data.seed, "quality")
        self._latents = normal_rows(key, np.arange(self.count), data.latent_dim)
        # The classes in the data's own proportions.
        self._labels = [y[torch.arange(self.count) * len(y) // self.count] for y in labels]
        if isinstance(self.features, nn.Module):
            self.features.to(self.field.layout.device).eval()
        self._real_features = self._featured(self._own(self._real))
        self._began, self._drawing = time.monotonic(), 0.0

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        self.field.begin()
        inputs = [self._own(part) for part in (self._latents, *self._labels)]
        fake = self.field.at(x, lambda: self._in_chunks(self.game.generate, *inputs))
        values = self._scores(fake)
        if self.final or self._drawing <= _PICTURE_SHARE * (time.monotonic() - self._began):
            began = time.monotonic()
            for writer in self.writers():
                picture = self.field.at(x, lambda: self._picture(fake))
                writer.add_image("samples", picture, step, dataformats="HWC")
            self._drawing += (time.monotonic() - began) if step else 0
        return {f"quality/{name}": float(value) for name, value in values.items()}

    def _scores(self, fake: Tensor) -> dict[str, Tensor]:
        spec, values = self.data.spec, {}
        if self.data.size >= 4:
            pair = self._real_features, self._featured(fake)
            inception = isinstance(self.features, quality.InceptionFeatures)
            values["fid" if inception else "frechet"] = self._of(quality.FrechetDistance(), *pair)
            if "sliced_wasserstein" in self.extra:
                values["sliced_wasserstein"] = self._of(quality.SlicedWasserstein(), *pair)
            if "precision_recall" in self.extra:
                values |= self._of(quality.PrecisionRecall(), *pair)
            if spec.columns and not spec.modes:
                tables = (spec.to_data_units(t) for t in (self._own(self._real), fake))
                values |= self._of(quality.ColumnErrors(), *tables)
        if spec.modes:
            modes = quality.ModeCoverage(spec.modes, spec.mode_deviation).to(self._sync_device)
            modes.update(fake)
            values |= modes.compute()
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

    def _in_chunks(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        chunks = zip(*(part.split(self.data.chunk_size) for part in inputs), strict=True)
        return torch.cat([function(*chunk).cpu() for chunk in chunks])

    @torch.no_grad()
    def _featured(self, samples: Tensor) -> Tensor:
        if (extract := self.features) is None:
            return samples
        like = next(iter(getattr(extract, "parameters", list)()), self.field.layout.parameters[0])
        try:
            return self._in_chunks(lambda chunk: extract(chunk.to(like)), samples)
        except RuntimeError as error:
            raise InputError(
                f"The feature extractor failed on samples of the shape {self.data.spec.shape}: "
                f"{error}"
            ) from error

    def _picture(self, fake: Tensor) -> Picture:
        spec, columns = self.data.spec, 8
        if spec.image and spec.classes:  # a row for each class
            labels = torch.arange(min(len(spec.classes), 16)).repeat_interleave(columns)
            fake = self.game.generate(self._latents[torch.arange(len(labels)) % columns], labels)
        elif spec.image:
            fake = fake[: columns**2]
        return picture_of(spec, fake, self._real, columns)
