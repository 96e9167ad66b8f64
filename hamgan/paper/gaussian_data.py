"""The components (y_i, z_i) of the GaussianGAN."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hamgan.data.module import GameDataModule
from hamgan.sources import Source, open_source
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count
from hamgan.support.limits import check_generated
from hamgan.support.randomness import stream


class GaussianDataModule(GameDataModule):
    """Fixed pairs of a real value y_i and a standard normal latent z_i.

    Args:
        n: The number of components, where y is standard normal too.
        batch_size: The number of components in each of the batches i and j, for each process.
        source: Your own y: a file or tensor with one column. A table is standardised.
        columns: The column of a table to train on.
        encoding: The encoding of a table file. This and the next three are detected by default.
        delimiter: What separates the cells.
        decimal: The decimal mark.
        header: Whether the first row names the columns.
    """

    tensors: tuple[Tensor, Tensor]

    def __init__(
        self,
        n: int = 10_000,
        batch_size: int = 100,
        # Without Path in this type, the parser would take a file's text for the value.
        source: str | Path | Tensor | None = None,
        columns: list[str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(batch_size=batch_size, **kwargs)
        check_count("n", n)
        check_generated(2 * n, "n")
        if source is None:
            self.spec = DataSpec(shape=(1,))
            y = torch.from_numpy(stream(self.seed, "real values").standard_normal(n))
        else:
            opened = open_source(
                source,
                columns=columns,
                encoding=encoding,
                delimiter=delimiter,
                decimal=decimal,
                header=header,
            )
            self.spec = opened.spec
            if not isinstance(opened, Source) or self.spec.shape != (1,):
                raise InputError(
                    f"GaussianGAN takes one column of numbers, but a sample has the shape "
                    f"{self.spec.shape}. Choose one, as in --data.columns height."
                )
            y = opened.take(torch.arange(len(opened)))[0].flatten().double()
        self.tensors = y, torch.from_numpy(stream(self.seed, "latents").standard_normal(len(y)))
