"""A GAN for a table of mixed types."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch.callbacks import EarlyStopping, Timer
from torch import Tensor, nn

from hamgan.data.module import GameDataModule
from hamgan.games.trainer_support import callbacks_of
from hamgan.gan.game import GAN
from hamgan.gan.generating import evaluating
from hamgan.networks import MLPDiscriminator, MLPGenerator, SizedNetwork
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_positive, warn
from hamgan.support.randomness import derive_seed, seeded
from hamgan.tables.data import TableDataModule
from hamgan.tables.encoding import EncodedRows, TableSpec
from hamgan.tables.networks import RowHead
from hamgan.tables.postprocessing import CHECKED, Postprocessing, check_pairs, fit_postprocessing
from hamgan.tables.rows import RowMaker
from hamgan.tables.schema import Schema

_SETTLED = 500  # steps; until then, poor rows are no collapse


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
        sift: Whether to train a classifier that rejects the least real rows, for a large table.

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
            self._table = data.table
        super().adapt(data)

    def build(self, spec: DataSpec, latent_dim: Any, seed: int = 0) -> None:
        if isinstance(spec, TableSpec):
            if self.schema is not None and self.schema.sizes != spec.schema.sizes:
                raise InputError("This TableGAN was built for another table. Make a new one.")
            self.schema = spec.schema
            if not isinstance(self.generator, RowGenerator):
                usual = min(0.8, 0.25 + 8 / spec.schema.rows**0.5)
                blur = usual if self.blur is None else self.blur
                head = RowHead(spec.schema, self.temperature, blur)
                if isinstance(self.generator, SizedNetwork) and not self.generator.built:
                    with seeded(derive_seed(seed, "table generator")):
                        self.generator.build(spec, latent_dim - spec.schema.noise_width)
                self.generator = RowGenerator(self.generator, head)
        super().build(spec, latent_dim, seed)

    def row_maker(self, finished: bool = True, pool: int = 20_000) -> RowMaker:
        """Return a RowMaker for the generator as it is now."""
        network = self.generator if self.average is None else self.average
        assert self.schema is not None and isinstance(network, RowGenerator)

        def outputs(latents: Tensor) -> Sequence[Tensor]:
            with evaluating(network):
                given = network.body(latents.to(network.head.log_shares))
                return [part.float().cpu() for part in network.head.split(given)]

        maker = RowMaker(self.schema, outputs, self.latent_shape[0] - self.schema.noise_width, pool)
        if finished and self.finish is None and self._table is not None:
            self.finish = fit_postprocessing(maker, self._table, self.sift)
        if finished and self.finish is not None:
            return self.finish.apply(maker)
        return maker

    def metrics(self) -> dict[str, Tensor]:
        if self.schema is None or self._table is None:
            return {}
        try:
            error, fault = check_pairs(self.row_maker(finished=False, pool=CHECKED), self._table)
        except InputError:  # it has diverged, which the method reports
            return {"quality/pair_error": torch.tensor(torch.nan)}
        if fault and self._was_healthy and self.global_rank == 0:
            warn(f"At step {self.global_step:,}: {fault}")
        self._was_healthy = not fault and self.global_step >= _SETTLED
        return {"quality/pair_error": torch.tensor(error)}

    def description_of_data(self) -> dict[str, Any]:
        if self.schema is None:
            return super().description_of_data()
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
        if (table := description.get("table")) is None:
            return super().rebuild_from(description, weights)
        if not hasattr(self, "spec"):
            self.build(TableSpec.of(Schema.restored(table["schema"])), table["latent_dim"])
        self.finish = table["finish"] and Postprocessing(**table["finish"])

    def after_step(self) -> None:
        super().after_step()
        if self.finish is not None:
            self.finish = None  # it belongs to the weights that it was made for

    def on_train_end(self) -> None:
        self._postprocess_if_ended()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._postprocess_if_ended()
        super().on_save_checkpoint(checkpoint)

    def _postprocess_if_ended(self) -> None:
        if self.schema is None or self._table is None or self.finish or not self._has_ended():
            return
        self.finish = fit_postprocessing(self.row_maker(finished=False), self._table, self.sift)
        if self.finish.fault and self.global_rank == 0:
            warn(self.finish.fault)

    def _has_ended(self) -> bool:
        """Ctrl-C and SIGTERM do not count as an end, since they must not be kept waiting."""
        trainer = self.trainer
        timers = callbacks_of(trainer, Timer)
        return (
            0 < trainer.max_steps <= trainer.global_step
            or 0 < (trainer.max_epochs or 0) <= trainer.current_epoch
            or any((timer.time_remaining() or 0) < 0 for timer in timers)
            or any(each.stopping_reason_message for each in callbacks_of(trainer, EarlyStopping))
            or trainer.state.finished
        )
