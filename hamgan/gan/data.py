"""Real samples, each with a latent, for a neural GAN."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from hamgan.core.draw import Indices
from hamgan.data.fingerprint import fingerprint
from hamgan.data.module import GameDataModule
from hamgan.games.base import Game, record_samples
from hamgan.gan.generating import latent_rows
from hamgan.sources import Source, Stream, open_source
from hamgan.sources.image_cache import Preloadable, preload_all
from hamgan.sources.labels import aligned, listed
from hamgan.sources.scale import check_scale, with_given_range
from hamgan.sources.source import READER_VERSION, MemorySource
from hamgan.sources.spec import DataSpec
from hamgan.sources.stream_reader import StreamReader
from hamgan.sources.values import rescaled
from hamgan.support.errors import InputError, check_choice, check_count, warn
from hamgan.support.formats import check_format
from hamgan.support.limits import check_generated
from hamgan.support.randomness import derive_seed

log = logging.getLogger("hamgan")

_STREAM_EPOCH = 100  # steps


class GANDataModule(GameDataModule):
    """Serves (sample, latent), with a label or a condition as a third part if conditional.

    Args:
        source: A built-in name, a file or folder, a tensor, a Dataset, a stream or a `Source`.
        latent_dim: The size or the shape of the generator's input, which is standard normal.
        batch_size: The number of samples in each of the batches i and j, for each process.
        latents: "fresh" draws them anew at each step. "fixed" gives each sample its own for good,
            which makes the finite sum that the variance-reduced methods need.
        conditional: Give both networks each sample's class. With "paired", give them its
            condition: from (sample, condition) items, or from input/ beside target/.
        chunk_size: The number of samples in memory at once during a full pass.
        columns: The columns of a table to train on. By default, all but `label_column`.
        label_column: The column of a table or label file, or the .npz array, with the classes.
        image_size: The side, or the height and width, that a folder's images are brought to.
        channels: 1 to read a folder's images as grey, 3 as colour, 4 with alpha.
        encoding: The encoding of a table file. This and the next three are detected by default.
        delimiter: What separates the cells: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        header: Whether the first row names the columns.
        array: The array of an .npz file with the samples.
        flip: Mirror half of the real images of each step from left to right, with their conditions
            if those are pictures or maps. Monitors and reports see the images as they are.
        labels: A file of image names and their classes, such as a CSV file. It implies
            `conditional`.
        split: The split of a set of images to train on, such as "train". By default, all.
        value_range: The lowest and the highest value of the samples, in their own units, such as
            [0, 4095] for 12 bits. Values beyond are clipped. By default, the range of their type.
        condition_range: The same, for the conditions of pairs.
        resample: How images are resized. By default "nearest" for label maps, and else "bicubic".
        reader_version: 1 reads image files as hamgan 0.2.0 did. A resumed run sets it itself.
    """

    def __init__(
        self,
        # With Path before the classes, the parser would store a class_path as a path.
        source: str | Dataset | Source | Path | Tensor | None = None,
        latent_dim: int | Sequence[int] = 16,
        batch_size: int = 64,
        latents: Literal["fresh", "fixed"] = "fresh",
        conditional: bool | Literal["paired"] = False,
        chunk_size: int = 512,
        columns: list[str] | None = None,
        label_column: str | None = None,
        image_size: int | list[int] | None = None,
        channels: int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        array: str | None = None,
        flip: bool = False,
        labels: str | Path | None = None,
        split: str | None = None,
        value_range: list[float] | None = None,
        condition_range: list[float] | None = None,
        resample: Literal["bicubic", "nearest"] | None = None,
        reader_version: int = READER_VERSION,
        **kwargs: Any,
    ) -> None:
        super().__init__(batch_size=batch_size, chunk_size=chunk_size, **kwargs)
        self.latent_dim = checked_latent_dim(latent_dim)
        check_generated(2 * batch_size * math.prod(self.latent_shape), "latent_dim or batch_size")
        if isinstance(conditional, str) and conditional != "paired":
            raise InputError(f"conditional must be true, false or paired; got {conditional!r}.")
        check_choice("latents", latents, ("fresh", "fixed"))
        if source is None:
            raise InputError("There is no data. Name a file or a folder with --data.source.")
        check_choice("reader_version", reader_version, range(1, READER_VERSION + 1))
        self.latents = latents
        conditional = conditional or labels is not None
        open_as = partial(
            open_source,
            source,
            labelled=bool(conditional) and conditional != "paired",
            paired=conditional == "paired",
            columns=columns,
            label_column=label_column,
            image_size=image_size,
            channels=channels,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            array=array,
            labels=labels,
            split=split,
            resample=resample,
        )
        opened = open_as(reader_version=reader_version)
        self._reader_version = reader_version
        self._reopen = open_as if isinstance(opened, Preloadable) else None
        self._class_column, self._ranges = label_column or "", (value_range, condition_range)
        self._describe(opened.spec)
        if label_column and not conditional:
            warn(
                f"The labels in {label_column!r} are not used, and samples will have none. To "
                "train on them, set --data.conditional true."
            )
        self._mirrors = flip and self.spec.image
        if self._mirrors and latents == "fixed":
            self._mirrors = False
            warn(
                "No image is mirrored: fixed latents make a finite sum, whose terms cannot change."
            )
        self.stream = None
        if isinstance(opened, Stream):
            if latents == "fixed" or self.num_workers or self.pairs > 1:
                raise InputError(
                    "A stream is read once, in order: leave out latents, pairs and num_workers."
                )
            self.stream = StreamReader(opened)
            self.why_no_finite_sum = "a stream has no end. Give a file or a map-style Dataset"
            self.steps_per_epoch = self.steps_per_epoch or _STREAM_EPOCH
            opened = self.stream.head
        elif latents == "fresh":
            self.why_no_finite_sum = "latents are drawn anew at each step. Set --data.latents fixed"
        #: The samples that can be read by index: for a stream, its first few.
        self.samples = opened
        self._keys: dict[tuple[int, str], int] = {}
        check_scale(self.spec, len(opened), lambda rows: self._converted(*opened.take(rows)))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return shape_of(self.latent_dim)

    @property
    def sample_description(self) -> dict[str, Any]:
        """What sampling needs to know of the data, as plain values for a checkpoint."""
        plain = DataSpec(**{each.name: getattr(self.spec, each.name) for each in fields(DataSpec)})
        return {"spec": asdict(plain), "latent_dim": self.latent_dim}

    @property
    def size(self) -> int:
        return len(self.samples)

    @property
    def in_memory(self) -> bool:
        return self.stream is None and isinstance(self.samples, MemorySource)

    def setup(self, stage: str) -> None:
        """Take up the classes of a game that has some, and decode the images of a long run."""
        if (trainer := self.trainer) is None:
            return
        if isinstance(game := trainer.lightning_module, Game):
            # Not its description_of_data, which may need what `adapt` is yet to make.
            self.match_classes(game._sample_description.get("spec", {}).get("classes", ()))
        if stage == "fit" and self._mirrors and trainer.is_global_zero:
            log.info("Images are mirrored at random. For writing or digits, set --data.flip false.")
        if stage != "fit" or not isinstance(self.samples, Preloadable):
            return
        bar = trainer.progress_bar_callback
        is_trial = not (bar or trainer.loggers)  # as in `hamgan check`, which stops early
        is_short = 0 <= trainer.max_steps * self.batch_size * trainer.world_size < self.size
        if not (is_trial or is_short):
            preload_all(self.samples, show_progress=bar is not None and trainer.is_global_zero)

    def match_classes(self, known: Sequence[str], keep_count: bool = True) -> None:
        """Give each class the label that it has, by name, among those of a trained network.

        Args:
            known: The network's classes. A new class takes the label of one that is absent.
            keep_count: Whether to list absent classes too, for a network that is already sized.
        """
        own = self._source_spec.classes
        if tuple(known) == self.spec.classes or not set(own) & set(known):
            return
        count = max(len(own), len(known)) if keep_count else len(own)
        self._number_classes(classes := aligned(own, known, count))
        if moved := [c for k, c in enumerate(classes) if c in known and known.index(c) != k]:
            warn(
                f"With fewer classes, {listed(moved)} cannot keep the labels that the weights were "
                "trained with, and will be learnt anew."
            )

    def take(self, indices: Indices, step: int | None = None) -> list[Tensor]:
        if step is None or self.latents == "fixed":
            latents = self._normal("fixed latents", indices, self.latent_shape)
        else:
            # Count samples over all steps and processes, so that sharing a batch changes nothing.
            count = self.pairs * self.batches * self.total_batch_size
            places = np.arange(step * count, (step + 1) * count).reshape(-1, self.total_batch_size)
            own = self.own_part(places).flatten()
            latents = self._normal("fresh latents", own, self.latent_shape)
        if self.stream is not None and step is not None:
            samples, labels = self._converted(*self.stream.take(own))
        else:
            samples, labels = self._converted(*self.samples.take(torch.from_numpy(indices)))
        if self._mirrors and step is not None:
            is_flipped = self._normal("flips", own, (1,))[:, 0] > 0
            samples = _mirrored(samples, is_flipped)
            if labels is not None and _is_spatial(labels.shape[1:], self.spec.shape):
                labels = _mirrored(labels, is_flipped)
        return [samples, latents] if labels is None else [samples, latents, labels]

    def fingerprint(self) -> str:
        own = self.samples.fingerprint()
        ranges = [[*map(float, each or ())] for each in self._ranges]
        return fingerprint((own, ranges), ()) if any(ranges) else own

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        if self._reopen is not None:
            state["reader_version"] = self._reader_version
        if self._labels_by_class is not None:
            state["classes"] = list(self.spec.classes)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Read the data, and number its classes, as the run did."""
        before, version = self.spec, state_dict.get("reader_version", 1)
        if (
            self._reopen
            and isinstance(self.samples, Preloadable)
            and version != self._reader_version
        ):
            check_format("The checkpoint's reader of images", version, READER_VERSION)
            self.samples = cast(Source, self._reopen(reader_version=version))
            self._reader_version = version
            self._fingerprint = self._sampling = self._block = None
            self._describe(self.samples.spec)
        super().load_state_dict(state_dict)
        if "classes" in state_dict or self._labels_by_class is not None:
            self._number_classes(tuple(state_dict.get("classes", self._source_spec.classes)))
        game = self.trainer and self.trainer.lightning_module
        if self.spec != before and isinstance(game, Game):  # Lightning has set the game up already.
            record_samples(game, self.sample_description)
            if getattr(game, "spec", None) == before:
                game.spec = self.spec

    def _describe(self, source_spec: DataSpec) -> None:
        """Set `spec`. It differs from the source's own by any ranges and order of classes."""
        self._source_spec = source_spec
        self._labels_by_class: Tensor | None = None
        self.spec = replace(source_spec, class_column=self._class_column)
        value_range, condition_range = self._ranges
        if value_range is not None:
            self.spec = with_given_range(self.spec, value_range, "value_range")
        if condition_range is not None:
            if self.spec.condition is None:
                raise InputError("--data.condition_range is for pairs. Leave it out.")
            condition = with_given_range(self.spec.condition, condition_range, "condition_range")
            self.spec = replace(self.spec, condition=condition)

    def _number_classes(self, classes: tuple[str, ...]) -> None:
        own, labels = self._source_spec.classes, {name: k for k, name in enumerate(classes)}
        self._labels_by_class = None if classes == own else torch.tensor([labels[c] for c in own])
        self.spec = replace(self.spec, classes=classes)

    def _converted(self, samples: Tensor, second: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Bring a batch of the source to `spec`."""
        source, (value_range, condition_range) = self._source_spec, self._ranges
        if value_range is not None:
            samples = rescaled(samples, source, self.spec)
        if second is not None and self._labels_by_class is not None:
            second = self._labels_by_class[second]
        elif second is not None and condition_range and source.condition and self.spec.condition:
            second = rescaled(second, source.condition, self.spec.condition)
        return samples, second

    def _normal(self, purpose: str, rows: Indices, shape: tuple[int, ...]) -> Tensor:
        if (self.seed, purpose) not in self._keys:
            self._keys[self.seed, purpose] = derive_seed(self.seed, purpose)
        return latent_rows(self._keys[self.seed, purpose], rows, shape)


def _mirrored(batch: Tensor, is_flipped: Tensor) -> Tensor:
    return torch.where(is_flipped.view(-1, *[1] * (batch.ndim - 1)), batch.flip(-1), batch)


def _is_spatial(condition: tuple[int, ...], image: tuple[int, ...]) -> bool:
    """Whether it is a picture or a map, and no vector of attributes or sequence of embeddings."""
    return len(condition) == 3 or condition == image[1:]


def checked_latent_dim(latent_dim: int | Sequence[int]) -> int | tuple[int, ...]:
    sizes = tuple(latent_dim) if isinstance(latent_dim, list | tuple) else None
    for size in sizes or [latent_dim]:
        check_count("Each size in latent_dim" if sizes else "latent_dim", size)
    return sizes or cast(int, latent_dim)


def shape_of(latent_dim: int | Sequence[int]) -> tuple[int, ...]:
    return (latent_dim,) if isinstance(latent_dim, int) else tuple(latent_dim)
