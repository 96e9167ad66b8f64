"""Logs how close a GAN's samples are to its data, and pictures of them."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from hamgan import metrics as quality
from hamgan.core.chunking import pass_size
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
from hamgan.gan.real_samples import (
    PROJECTED_SIZE,
    RandomProjection,
    RealSamples,
    evenly_spaced,
    prepare_features,
)
from hamgan.metrics.pictures import Picture, pair_grid, picture_of
from hamgan.monitors.base import Monitor
from hamgan.monitors.measures import LARGE_SAMPLE
from hamgan.support.errors import InputError, check_choice, check_count, warn
from hamgan.support.limits import check_generated
from hamgan.support.randomness import derive_seed, seeded

log = logging.getLogger("hamgan")

Extra = Literal["sliced_wasserstein", "precision_recall"]
_EVERY, _COUNT = 1000, 2000
_FEWEST, _AUTOMATIC_COUNT, _TRAINED_PER_MEASURED = 16, 500, 8
_FEW = 4  # real samples: with fewer, there are no neighbours or correlations to speak of
_SIDE = 8  # images in a grid's row, or half as many for large images
_LARGEST_IN_FULL_GRID = 128  # pixels a side
_GRID_STEPS, _STEPS_PER_PLOT = 100, 250  # between pictures, at least


class QualityMonitor(Monitor):
    """Logs `quality/…` and pictures for a GAN, and warns if its generator collapses.

    The Fréchet distance is always logged, with modes for a mixture, column errors for a table and
    the mean absolute error for pairs. Any other game on a GANDataModule is measured too, if it has
    `generate(latents)`, or `generate(latents, labels)` for conditional data.

    Args:
        every: The number of steps between measurements; 0 turns them off.
        count: The number of generated samples to compare, and of real ones at most. "auto" is 500,
            but early in a run an eighth of those trained on, so that a short trial costs little.
        extra: Slower metrics to log as well.
        features: Compare this module's outputs instead of raw values, which for large samples are
            randomly projected. It is given samples as training sees them, and must keep the batch
            axis. A `hamgan.metrics.LearnedFeatures` is first trained on the data.
    """

    data: GANDataModule

    def __init__(
        self,
        every: int = _EVERY,
        count: int | Literal["auto"] = _COUNT,
        extra: list[Extra] | None = None,
        features: nn.Module | None = None,
    ) -> None:
        super().__init__(every)
        self._grows = count == "auto"
        self.count = _AUTOMATIC_COUNT if count == "auto" else count
        check_count("count", self.count, least=_FEWEST)
        for name in extra or []:
            check_choice("Each of extra", name, get_args(Extra))
        self.extra = extra or []
        self.features = features
        #: Whether large samples are projected, and fewer of them are used to learn features.
        self._economises = True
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
            check_generated(self.count * math.prod(self.data.latent_shape), "quality.count")

    def prepare(self) -> None:
        data = self.data
        self._can_generate = isinstance(data, GANDataModule)
        if not self._can_generate:
            return
        self._real = RealSamples(data, self.count)
        key = derive_seed(data.seed, "quality")
        self._latents = latent_rows(key, np.arange(self.count), data.latent_shape)
        # The real sample whose condition each latent gets: classes keep the data's proportions.
        self._partners = evenly_spaced(self.count, len(self._real))
        self._projection = self._chosen_projection()
        with seeded(0, self.field.layout.device):
            self._can_generate = isinstance(self.game, GAN) or self._tries_generate()
            if not self._can_generate:
                return
            prepare_features(self.features, data, self._real.examples(), self._economises)
            if isinstance(self.features, nn.Module):
                self.features.to(self.field.layout.device).eval()
        self._present_count = 0
        self._collapse: CollapseWatch | None = None
        self._set_count(self.trainer.global_step if self.trainer else 0)
        last = self.trainer.max_steps if self.trainer else -1
        if last >= 0 and self._count_at(last) < self.count and data.processes.rank == 0:
            log.info(
                f"The run is short, so its quality is measured on {self._count_at(last)} samples, "
                f"not on {self.count}. That makes distances larger. `hamgan evaluate` takes more."
            )
        if "precision_recall" in self.extra and data.size < _FEW:
            warn(f"Precision and recall need {_FEW} real samples or more, so they are not logged.")

    def measure(self, x: Tensor, step: int) -> dict[str, float]:
        if not self._can_generate:
            return {}
        self.field.begin()
        with seeded(0, self.field.layout.device):
            self._set_count(step)
            values, features, errors = self._generated_side(x)
            scores = self._scores(values, features, errors)
            if self._are_pictures_due(step) and (writers := self.writers()):
                for tag, picture in self._pictures(x, values).items():
                    for writer in writers:
                        writer.add_image(tag, picture, step, dataformats="HWC")
        is_watched = self.solver is not None and self.solver.method.checks != "off"
        if is_watched and self._collapse and self.data.processes.rank == 0:
            self._collapse.look(values, step)
        return {f"quality/{name}": float(score) for name, score in scores.items()}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"economises": self._economises}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # A run goes on as it began, or its scores could not be compared with its best so far.
        self._economises = state_dict.get("economises", False)

    def _count_at(self, step: int) -> int:
        if not self._grows or self.solver is None:
            return self.count
        affordable = step * self.data.total_batch_size // _TRAINED_PER_MEASURED
        return min(self.count, max(affordable, _FEWEST))

    def _set_count(self, step: int) -> None:
        """Choose how many samples to compare at this step, and measure the real ones if need be."""
        count, data = self._count_at(step), self.data
        if count == self._present_count:
            return
        self._present_count, real = count, self._real
        with seeded(0, self.field.layout.device):
            self._real_values, self._real_features = in_mixed_batches(
                lambda rows: self._reduced(real.take(rows)[0]),
                pass_size(data),
                self._own_rows(min(count, len(real)), len(real)),
            )
        if count == self.count and len(self._real_values):
            self._collapse = CollapseWatch(self._real_values)

    def _generated_side(self, x: Tensor) -> Sequence[Tensor]:
        """Return this process's values, features and errors for pairs."""
        rows = self._own_rows(self._present_count, self.count)
        # A game that filters its samples after the generator, as TableGAN does, gives them itself.
        written = getattr(self.game, "written_samples", lambda _: None)(self.count)
        if written is None:
            return self._in_batches(x, self._compared, rows)
        return *self._reduced(written[rows]), torch.zeros(len(rows))

    def _chosen_projection(self) -> RandomProjection | None:
        spec, size = self.data.spec, math.prod(self.data.spec.shape)
        if size <= LARGE_SAMPLE or spec.columns or spec.modes:
            return None
        if self.features is None and not self._economises:
            return None
        if self.features is None and self.data.processes.rank == 0:
            log.info(
                f"Quality is measured on a random projection of each sample's {size:,} values to "
                f"{PROJECTED_SIZE}. With quality.features torch.nn.Flatten it uses them all."
            )
        return RandomProjection(spec.shape)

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
            self._samples_of_rows(self.field.layout.read(), torch.arange(2))
        except Exception as error:
            self._warn_unused(f"{type(self.game).__name__}.generate failed ({error})")
            return False
        return True

    def _in_batches(
        self, x: Tensor, function: Callable[[Tensor], Sequence[Tensor]], rows: Tensor
    ) -> list[Tensor]:
        """Call `function` on batches of these rows, with the game at x and in eval mode."""
        with evaluating(self.game):
            return self.field.at(x, lambda: in_mixed_batches(function, pass_size(self.data), rows))

    def _generated(self, *inputs: Tensor) -> Tensor:
        assert is_generative(self.game)
        return generated(self.game, *inputs).reshape(len(inputs[0]), *self.data.spec.shape)

    def _samples(self, x: Tensor, *inputs: Tensor) -> Tensor:
        """Return whole samples, for inputs that are few."""

        def batch(rows: Tensor) -> list[Tensor]:
            return [self._generated(*(part[rows] for part in inputs))]

        return self._in_batches(x, batch, torch.arange(len(inputs[0])))[0]

    def _samples_of_rows(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._samples(x, self._latents[rows], *self._partner(rows)[1:])

    def _partner(self, rows: Tensor) -> list[Tensor]:
        """Return the real samples and the conditions of these latents; [] if there are none."""
        spec = self.data.spec
        return self._real.take(self._partners[rows]) if spec.classes or spec.condition else []

    def _compared(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Generate a batch, and keep only its values, its features and its errors for pairs."""
        partner = self._partner(rows)
        fake, errors = self._generated(self._latents[rows], *partner[1:]), torch.zeros(len(rows))
        if self.data.spec.condition is not None:
            errors = (fake.cpu() - partner[0]).abs().flatten(1).mean(1)
        return *self._reduced(fake), errors

    @torch.no_grad()
    def _reduced(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the samples' values, projected if they are many, and their features."""
        features = values = self._projection(samples) if self._projection else samples
        if (extract := self.features) is not None:
            like = next(
                iter(getattr(extract, "parameters", list)()), self.field.layout.parameters[0]
            )
            try:
                features = extract(samples.to(like, copy=True))  # It may change them in place.
            except RuntimeError as error:
                raise InputError(
                    f"The feature extractor failed on samples of the shape {self.data.spec.shape}: "
                    f"{error}"
                ) from error
        check_generated(self.count * math.prod(features.shape[1:]), "quality.count")
        return values, features

    def _scores(self, values: Tensor, features: Tensor, errors: Tensor) -> dict[str, Tensor]:
        spec, scores = self.data.spec, {}
        real = self._real_features
        # One sample has no covariance to estimate; twice over, it has its true one of 0.
        pair = torch.cat([real, real]) if self.data.size == 1 else real, features
        inception = isinstance(self.features, quality.InceptionFeatures)
        scores["fid" if inception else "frechet"] = self._of(quality.FrechetDistance(), *pair)
        if "sliced_wasserstein" in self.extra:
            scores["sliced_wasserstein"] = self._of(quality.SlicedWasserstein(), *pair)
        if "precision_recall" in self.extra and self.data.size >= _FEW:
            scores |= self._of(quality.PrecisionRecall(), *pair)
        if spec.columns and not spec.modes and self.data.size >= _FEW:
            tables = map(spec.to_data_units, (self._real_values, values))
            scores |= self._of(quality.ColumnErrors(), *tables)
        if spec.modes:
            modes = quality.ModeCoverage(spec.modes, spec.mode_deviation).to(self._sync_device)
            modes.update(values)
            scores |= modes.compute()
        if spec.condition is not None:
            share = errors.sum() / self._present_count
            scores["error"] = self.data.processes.sum(share.to(self._sync_device))
        return scores

    def _of(self, metric: Any, real: Tensor, fake: Tensor) -> Any:
        metric.update(real.to(self._sync_device), real=True)
        metric.update(fake.to(self._sync_device), real=False)
        return metric.compute()  # gathers the processes' shares

    @property
    def _sync_device(self) -> torch.device:
        return self.field.layout.device if self.data.processes.count > 1 else torch.device("cpu")

    def _own_rows(self, count: int, among: int) -> Tensor:
        share = self.data.processes.share(count)
        return evenly_spaced(count, among)[share.start : share.stop]

    def _are_pictures_due(self, step: int) -> bool:
        spec = self.data.spec
        gap = _GRID_STEPS if spec.image else _STEPS_PER_PLOT * min(math.prod(spec.shape), 36)
        return self.final or step // gap > self.latest_step // gap

    def _pictures(self, x: Tensor, values: Tensor) -> dict[str, Picture]:
        spec, real = self.data.spec, self._real.examples()
        if not spec.image:
            if self._projection:
                values = self._samples_of_rows(x, evenly_spaced(len(real), self.count))
            return {"samples": picture_of(spec, values, real)}
        side = _SIDE if max(spec.shape[1:]) <= _LARGEST_IN_FULL_GRID else _SIDE // 2
        return {
            "samples": self._grid(x, real, side),
            "interpolations": picture_of(spec, self._interpolations(x, side), real, side),
        }

    def _grid(self, x: Tensor, real: Tensor, side: int) -> Picture:
        spec = self.data.spec
        if spec.condition is not None:
            rows = evenly_spaced(min(3 * side**2 // 8, len(self._real)), self.count)
            targets, conditions = self._partner(rows)
            fake = self._samples(x, self._latents[rows], conditions)
            return pair_grid(spec, conditions, fake, targets)
        if spec.classes:  # a row for each class
            labels = torch.arange(min(len(spec.classes), 2 * side)).repeat_interleave(side)
            fake = self._samples(x, self._latents[torch.arange(len(labels)) % side], labels)
        else:
            fake = self._samples(x, self._latents[: side**2])
        return picture_of(spec, fake, real, side)

    def _interpolations(self, x: Tensor, side: int) -> Tensor:
        """Each row goes from one latent to another, with its label or condition held."""
        starts, ends = self._latents[: 2 * side].reshape(2, side, 1, -1)
        # Along an arc, which stays standard normal. A straight line's middle is too short.
        angles = torch.linspace(0, math.pi / 2, side, dtype=starts.dtype)[:, None]
        latents = (angles.cos() * starts + angles.sin() * ends).reshape(
            -1, *self._latents.shape[1:]
        )
        conditions = self._partner(evenly_spaced(side, self.count))[1:]
        return self._samples(x, latents, *(each.repeat_interleave(side, 0) for each in conditions))
