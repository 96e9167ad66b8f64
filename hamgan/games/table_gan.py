"""A GAN for a table of mixed types."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from hamgan.data.module import GameDataModule
from hamgan.data.spec import DataSpec
from hamgan.data.tables.module import TableDataModule
from hamgan.data.tables.rows import EncodedRows, TableSpec
from hamgan.data.tables.schema import Schema
from hamgan.games.gan import GAN
from hamgan.games.table_finish import Finish, finish
from hamgan.games.table_rows import RowMaker
from hamgan.networks import MLPDiscriminator, MLPGenerator, SizedNetwork
from hamgan.networks.tabular import RowHead
from hamgan.support.errors import InputError, check_positive
from hamgan.support.randomness import derive_seed, seeded


class RowGenerator(nn.Module):
    """Any generator, followed by a RowHead, which takes the last latents for its noise."""

    def __init__(self, body: nn.Module, head: RowHead) -> None:
        super().__init__()
        self.body, self.head = body, head

    def forward(self, latents: Tensor) -> Tensor:
        own = latents.shape[1] - self.head.options
        outputs = self.body(latents[:, :own])
        width = self.head.scores + self.head.options
        if outputs.shape[1:] != (width,):
            raise InputError(
                f"The generator must give {width} numbers for each row of this table, but gave the "
                f"shape {tuple(outputs.shape[1:])}. Change its last layer, or use MLPGenerator."
            )
        return self.head(outputs, latents[:, own:], hard=not self.training)


class TableGAN(GAN):
    """A GAN for a TableDataModule. `hamgan.sample_table` gives its rows.

    On other data, and on a table of numbers with networks of a fixed size, it is a plain GAN.

    Args:
        generator: By default an MLPGenerator.
        discriminator: By default an MLPDiscriminator.
        ema_decay: Of the generator's moving average, which samples come from.
        temperature: Of the Gumbel softmax that stands for a category in training.
        sift: After training on a large table, learn to throw the least real rows away.

    Attributes:
        schema: The table's columns and relations; None for a plain GAN.
    """

    def __init__(
        self,
        generator: nn.Module | None = None,
        discriminator: nn.Module | None = None,
        ema_decay: float | None = 0.995,
        temperature: float = 0.2,
        sift: bool = True,
        **kwargs: Any,
    ) -> None:
        generator = MLPGenerator() if generator is None else generator
        discriminator = MLPDiscriminator() if discriminator is None else discriminator
        super().__init__(generator, discriminator, ema_decay=ema_decay, **kwargs)
        check_positive("temperature", temperature)
        self.temperature, self.sift = temperature, sift
        self.schema: Schema | None = None
        self.finish: Finish | None = None
        self._table: EncodedRows | None = None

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
                head = RowHead(spec.schema, self.temperature)
                if isinstance(self.generator, SizedNetwork) and not self.generator.built:
                    with seeded(derive_seed(seed, "table generator")):
                        self.generator.build(spec, latent_dim - head.options)
                self.generator = RowGenerator(self.generator, head)
        super().build(spec, latent_dim, seed)

    def row_maker(self, finished: bool = True, pool: int = 20_000) -> RowMaker:
        """What makes valid rows from the generator as it is now."""
        network = self.generator if self.average is None else self.average
        assert self.schema is not None and isinstance(network, RowGenerator)

        @torch.no_grad()
        def outputs(latents: Tensor) -> Sequence[Tensor]:
            training = network.training
            try:
                given = network.eval().body(latents.to(network.head.log_shares))
                return [part.float().cpu() for part in network.head.split(given)]
            finally:
                network.train(training)

        maker = RowMaker(self.schema, outputs, self.latent_dim - network.head.options, pool)
        if finished and self.finish is None and self._table is not None:
            self.finish = finish(maker, self._table, self.sift)
        if finished and self.finish is not None:
            return self.finish.apply(maker)
        return maker

    def on_train_start(self) -> None:
        self.finish = None  # it belongs to the weights that it was made for

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.schema is None:
            return super().on_save_checkpoint(checkpoint)
        if self.finish is None and self._has_ended():
            self.row_maker()
        part = checkpoint.setdefault("hamgan", {})
        part.update(spec=asdict(DataSpec(self.spec.shape)), latent_dim=self.latent_dim)
        part["table"] = {"schema": self.schema.stored, "finish": self.finish and asdict(self.finish)}

    def _has_ended(self) -> bool:
        trainer = self.trainer
        timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
        out_of_time = any((timer.time_remaining() or 0) < 0 for timer in timers)
        return 0 < trainer.max_steps <= trainer.global_step or trainer.state.finished or out_of_time
