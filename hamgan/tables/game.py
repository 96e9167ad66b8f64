"""A GAN for a table of mixed types."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
from torch import Tensor, nn

from hamgan.data.module import GameDataModule
from hamgan.games.base import adapt
from hamgan.games.trainer_support import callbacks_of
from hamgan.gan.game import GAN
from hamgan.gan.generating import evaluating
from hamgan.networks import MLPDiscriminator, MLPGenerator, SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_positive, warn
from hamgan.support.randomness import derive_seed, seeded
from hamgan.tables.data import TableDataModule
from hamgan.tables.encoding import EncodedRows, TableSpec
from hamgan.tables.fidelity import Fidelity
from hamgan.tables.networks import RowHead
from hamgan.tables.postprocessing import Postprocessing, fit_postprocessing
from hamgan.tables.rows import RowMaker, as_encoded, drawing_from
from hamgan.tables.schema import Schema, digest_of
from hamgan.tables.scores import LEAST_ROWS

_SETTLED = 500  # steps; until then, poor rows are no collapse
_QUICK_POOL = 4000  # rows to calibrate on, for a measurement during training
_TRIAL_ROWS = 1000  # a shorter run on fewer rows is a trial, and is checked for collapse alone


class RowGenerator(nn.Module):
    """Any generator, followed by a RowHead, which takes the last latents for its noise."""

    def __init__(self, body: nn.Module, head: RowHead) -> None:
        super().__init__()
        self.body, self.head = body, head

    def forward(self, latents: Tensor) -> Tensor:
        own, gumbel, blur = self.split(latents)
        outputs = self.body(own)
        width = self.head.scores + self.head.options
        if outputs.shape[1:] != (width,):
            raise InputError(
                f"The generator must give {width} numbers for each row of this table, but gave the "
                f"shape {tuple(outputs.shape[1:])}. Change its last layer, or use MLPGenerator."
            )
        rows = self.head(outputs, gumbel, hard=not self.training)
        return self.head.blurred(rows, blur) if self.training else rows

    def split(self, latents: Tensor) -> Sequence[Tensor]:
        options = self.head.options
        return latents.split([latents.shape[1] - 2 * options, options, options], 1)


class TableGAN(GAN):
    """A GAN for a TableDataModule. `hamgan.sample_table` gives its rows.

    On other data, and on a table of numbers with networks of a fixed size, it is a plain GAN.

    Args:
        generator: The generator, by default an MLPGenerator.
        discriminator: The discriminator, by default an MLPDiscriminator.
        ema_decay: The decay of the generator's moving average, which gives the samples.
        temperature: The temperature of the Gumbel softmax that stands for a category in training.
        blur: The deviation of the noise on categories, real and generated, that the discriminator
            sees. By default 0.25 + 8/√rows, up to 0.8.
        sift: Whether to train a classifier that rejects the least real rows, from 500 rows on.

    Attributes:
        schema: The table's columns and relations; None for a plain GAN.
    """

    def __init__(
        self,
        generator: nn.Module | None = None,
        discriminator: nn.Module | None = None,
        ema_decay: float | None = 0.995,
        temperature: float = 0.2,
        blur: float | None = None,
        sift: bool = True,
        **kwargs: Any,
    ) -> None:
        generator = MLPGenerator() if generator is None else generator
        discriminator = MLPDiscriminator() if discriminator is None else discriminator
        super().__init__(generator, discriminator, ema_decay=ema_decay, **kwargs)
        check_positive("temperature", temperature)
        if blur is not None:
            check_positive("blur", blur, or_zero=True)
        self.temperature, self.blur, self.sift = temperature, blur, sift
        self.schema: Schema | None = None
        self.finish: Postprocessing | None = None
        self._table: EncodedRows | None = None
        self._unbuilt: tuple[nn.Module, nn.Module] | None = None
        self._finished_weights: Mapping[str, Tensor] = {}
        # Several monitors ask for one step's rows, which are kept under their weights' checksum.
        self._fidelities: dict[float, Fidelity | None] = {}
        self._detection: float | None = None
        self._was_healthy = False

    def losses(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        if isinstance(generator := self.generator, RowGenerator) and generator.training:
            # A real row gets the noise of the generated one beside it, which lowers the variance.
            real, latents = batch
            batch = generator.head.blurred(real, generator.split(latents)[2]), latents
        return super().losses(batch)

    def adapt(self, data: GameDataModule) -> None:
        if isinstance(data, TableDataModule):
            networks = self.generator, self.discriminator
            fits = all(isinstance(each, SizedNetwork | RowGenerator) for each in networks)
            data.serve(encoded=fits)
            if self.schema is not None:
                _read_as(data, self.schema)
            self._table, self._fidelities = data.table, {}
        super().adapt(data)

    def build(self, spec: DataSpec, latent_dim: Any, seed: int = 0) -> None:
        if isinstance(spec, TableSpec):
            if self.schema is not None and not _is_alike(self.schema, spec.schema):
                raise InputError("This TableGAN was built for another table. Make a new one.")
            self.schema = spec.schema
            if not isinstance(self.generator, RowGenerator):
                networks = self.generator, self.discriminator
                if all(isinstance(each, SizedNetwork) and not each.built for each in networks):
                    self._unbuilt = copy.deepcopy(networks)
                if isinstance(self.generator, SizedNetwork) and not self.generator.built:
                    with seeded(derive_seed(seed, "table generator")):
                        self.generator.build(spec, latent_dim - spec.schema.noise_width)
                self.generator = RowGenerator(self.generator, self._head(spec.schema))
        super().build(spec, latent_dim, seed)

    def row_maker(self, finished: bool = True, pool: int = 20_000) -> RowMaker:
        """Return a RowMaker for the generator as it is now."""
        network = self.generator if self.average is None else self.average
        assert self.schema is not None and isinstance(network, RowGenerator)

        def outputs(latents: Tensor) -> Sequence[Tensor]:
            with evaluating(network):
                given = network.body(latents.to(network.head.log_shares))
                return [part.float().cpu() for part in network.head.split(given)]

        drawing = drawing_from(self.schema, outputs, self.latent_shape[0] - self.schema.noise_width)
        maker = RowMaker(self.schema, drawing, pool)
        if finished and self.finish is None and self._table is not None:
            self._postprocess(maker, self._table)
        if finished and self.finish is not None:
            return self.finish.apply(maker)
        return maker

    def metrics(self) -> dict[str, Tensor]:
        """Measure the rows that `sample` would write from a checkpoint of this step."""
        if self.schema is None or self._table is None:
            return {}
        if (fidelity := self._measured()) is None:
            return {f"quality/{k}_error": torch.tensor(torch.nan) for k in ("pair", "column")}
        fault = fidelity.collapse() if self.finish is None else ""
        if fault and self._was_healthy and self.global_rank == 0:
            warn(f"At step {self.global_step:,}: {fault}")
        self._was_healthy = not fault and self.global_step >= _SETTLED
        figures = fidelity.figures | ({"detection": self._detection} if self._detection else {})
        return {f"quality/{name}": torch.tensor(value) for name, value in figures.items()}

    def written_samples(self, count: int) -> Tensor | None:
        """Return rows that `sample` would write, encoded, for QualityMonitor to measure."""
        if self.schema is None or self._table is None or (fidelity := self._measured()) is None:
            return None
        rows = fidelity.rows
        return as_encoded(self.schema, rows.only(np.arange(count) % len(rows.values)))

    def description_of_data(self) -> dict[str, Any]:
        if self.schema is None:
            return super().description_of_data()
        self._postprocess_if_ended()  # before any of a checkpoint's descriptions is made
        body = self.generator.body
        sizes = {key: getattr(body, key, None) for key in ("hidden", "activation")}
        table = {
            "schema": self.schema.stored,
            "latent_dim": self.latent_dim,
            # So that rows can be made from a checkpoint that has no config.
            "generator": sizes if type(body) is MLPGenerator else None,
            "finish": self.finish and dict(vars(self.finish)),
        }
        spec = asdict(DataSpec(self.spec.shape))
        return {"spec": spec, "latent_dim": self.latent_dim, "table": table}

    def rebuild_from(self, description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        if not _are_equal(weights, self._finished_weights):
            self._set_finish(None)
        if (table := description.get("table")) is None:
            return super().rebuild_from(description, weights)
        if not hasattr(self, "spec"):
            self.build(TableSpec.of(Schema.restored(table["schema"])), table["latent_dim"])
        elif self.schema is not None and self.schema.stored != table["schema"]:
            self._go_on_with(Schema.restored(table["schema"]))
        if self.finish and not table["finish"]:
            # Earlier releases saved the weights, with a description of their own, before they
            # postprocessed. Such a file keeps the rows that it gave, less the copies.
            self.finish.recalibrates = False
            return
        self._set_finish(table["finish"] and Postprocessing(**table["finish"]))
        self._finished_weights = weights if self.finish else {}

    def after_step(self) -> None:
        super().after_step()
        if self.finish is not None:
            self._set_finish(None)  # it belongs to the weights that it was made for

    def on_train_end(self) -> None:
        self._postprocess_if_ended()

    def _go_on_with(self, schema: Schema) -> None:
        """A stored run keeps its own coding of the table, though this release may find another."""
        data = getattr(_trainer_of(self), "datamodule", None)
        if not isinstance(data, TableDataModule) or not _read_as(data, schema):
            return
        if self.schema is not None and not _is_alike(self.schema, schema) and self._unbuilt:
            (self.generator, self.discriminator), self.average = self._unbuilt, None
        self.schema = None
        adapt(self, data, self.trainer.precision)
        for network in self.generator, self.average:
            if isinstance(network, RowGenerator):
                network.head = self._head(schema).to(network.head.log_shares)

    def _head(self, schema: Schema) -> RowHead:
        usual = min(0.8, 0.25 + 8 / schema.rows**0.5)
        return RowHead(schema, self.temperature, usual if self.blur is None else self.blur)

    def _set_finish(self, finish: Postprocessing | None) -> None:
        self.finish, self._fidelities, self._detection = finish, {}, None
        self._finished_weights = {}

    def _measured(self) -> Fidelity | None:
        assert self._table is not None
        try:
            self._postprocess_if_ended()
            if (checksum := self._checksum()) not in self._fidelities:
                maker = self.row_maker() if self.finish else self.row_maker(False, _QUICK_POOL)
                self._fidelities = {checksum: Fidelity.of(maker, self._table)}
        except InputError:  # it has diverged, which the method reports
            return None
        return self._fidelities[checksum]

    def _checksum(self) -> float:
        network = self.generator if self.average is None else self.average
        return sum(each.detach().cpu().double().sum().item() for each in network.parameters())

    def _postprocess_if_ended(self) -> None:
        if self.schema is None or self._table is None or self.finish or not self._has_ended():
            return
        fault = self._postprocess(self.row_maker(finished=False), self._table).fault
        if fault and self.global_rank == 0:
            warn(fault)

    def _postprocess(self, maker: RowMaker, table: EncodedRows) -> Postprocessing:
        finish, fidelity = fit_postprocessing(maker, table, self.sift)
        self.finish, rows = finish, table.schema.rows
        self._fidelities = {self._checksum(): fidelity}
        if fidelity is None:
            finish.fault = (
                "The generator has collapsed, or has yet to learn: next to none of its rows keep "
                "the table's relations. Train for longer, or with --data.relations false."
            )
            return finish
        finish.fault = fidelity.collapse()
        if rows >= _TRIAL_ROWS or (self.global_step >= _SETTLED and rows >= LEAST_ROWS):
            self._detection = fidelity.detection()
            finish.fault = finish.fault or fidelity.shortcomings(self._detection)
        return finish

    def _has_ended(self) -> bool:
        """Ctrl-C and SIGTERM do not count as an end, since they must not be kept waiting."""
        if (trainer := _trainer_of(self)) is None:
            return False
        timers = callbacks_of(trainer, Timer)
        return (
            0 < trainer.max_steps <= trainer.global_step
            or 0 < (trainer.max_epochs or 0) <= trainer.current_epoch
            or any((timer.time_remaining() or 0) < 0 for timer in timers)
            or any(each.stopping_reason_message for each in callbacks_of(trainer, EarlyStopping))
            or trainer.state.finished
        )


def _trainer_of(game: TableGAN) -> Trainer | None:
    with suppress(RuntimeError):  # Lightning's way to say that there is none
        return game.trainer
    return None


def _read_as(data: TableDataModule, schema: Schema) -> bool:
    """Let the data be coded by this schema, if its rows are those that the schema was made from."""
    if (table := data.table) is None:
        return False
    if table.schema is schema:
        return True
    with suppress(InputError):  # other columns, or cells of other types
        data.read_as(schema)
    if data.table is not None and data.table.schema is schema:
        if digest_of(data.table.values) == schema.digest:
            return True
        data.read_as(table.schema)
    return False


def _is_alike(first: Schema, second: Schema) -> bool:
    """Return whether the same networks suit both."""
    return first.sizes == second.sizes and first.width == second.width


def _are_equal(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    keys = [key for key in first if key.startswith(("generator.", "average."))]
    return all(key in second and torch.equal(first[key].cpu(), second[key].cpu()) for key in keys)
