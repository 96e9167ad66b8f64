"""Draws rows from a trained TableGAN, or from its checkpoint alone."""

import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from hamgan.games.base import Game
from hamgan.sampling.files import Chunk, write_chunks
from hamgan.sampling.protocols import ReportRequest, Sampler, SampleRequest
from hamgan.sampling.restoring import trained_game
from hamgan.sampling.samples import sampler_for
from hamgan.sources.sheets.csv_numbers import is_number
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count
from hamgan.support.limits import check_generated
from hamgan.support.randomness import seeded, stream
from hamgan.tables.column_types import Category
from hamgan.tables.draws import draw_rows
from hamgan.tables.files import check_table_file, write_table
from hamgan.tables.game import TableGAN
from hamgan.tables.report import caveat, table_section
from hamgan.tables.schema import Schema
from hamgan.tables.where import Condition, conditions_of, parse_where

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_ARRAY_ENDINGS = (".npy", ".npz", ".png")


def sample_table(
    model: str | PathLike[str] | TableGAN,
    count: int = 100,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
) -> "pd.DataFrame":
    """Generate rows with the table's columns and types.

    Args:
        model: A trained TableGAN, or the path of a checkpoint of one.
        count: How many rows to make.
        where: The values that columns must have, by name. None stands for a missing value.
            The values in a list take turns, which gives equal numbers of each. A range of
            numbers, dates or times is a `slice(30, 40)`, which leaves out its end, a
            `pandas.Interval`, or comparisons such as `[">=30", "<40"]`. The words of `--where`
            do as well as a dict: `["age>=30", "smoker=yes"]`.
        seed: The same seed gives the same rows.
        out: Also write them to this .csv, .tsv, .csv.gz, .xlsx or .parquet file.
    """
    game = trained_game(model)
    if not isinstance(game, TableGAN) or game.schema is None:
        raise InputError(
            "Rows come from a TableGAN that has been fitted on a TableDataModule, or from its "
            "checkpoint. For any other GAN, use hamgan.sample."
        )
    return game.schema.frame(
        TableSampler(game, game.schema).rows(count, seed, where or {}, out), seed
    )


@sampler_for.register
def _sampler(game: TableGAN) -> Sampler:
    if game.schema is None:  # it was trained as a plain GAN
        return sampler_for.dispatch(Game)(game)
    return TableSampler(game, game.schema)


class TableSampler:
    """Draws rows until enough are valid and meet the conditions."""

    def __init__(self, game: TableGAN, schema: Schema) -> None:
        self.game, self.schema = game, schema

    def sample(self, request: SampleRequest) -> Tensor:
        """Return a table of numbers as a matrix. It has no label column, so classes take turns."""
        schema, where = self.schema, self._where(request)
        if (indices := schema.number_columns()) is None:
            raise InputError(
                "This table holds more than numbers, so its rows make no array or picture. Write "
                ".csv, .xlsx or .parquet, or call hamgan.sample_table."
            )
        classes = tuple(_classes(schema)) if schema.conditional else ()
        names = tuple(schema.names[index] for index in indices)
        spec = DataSpec((len(names),), columns=names, classes=classes, class_column=schema.label)
        where = {schema.label: classes} | where if classes else where
        values = self.rows(request.count, request.seed, where)
        numbers, labels = torch.from_numpy(schema.numbers(values)), None
        if classes:
            index = schema.names.index(schema.label)
            texts = schema.columns[index].texts(values[:, index])
            labels = torch.tensor([classes.index(text) for text in texts])
        if request.out is not None:
            write_chunks(Path(request.out), spec, len(numbers), [Chunk(numbers, labels)])
        return numbers

    def write(self, request: SampleRequest) -> str:
        count, out = request.count, request.out
        if str(out).lower().endswith(_ARRAY_ENDINGS):
            shape = tuple(self.sample(request).shape[1:])
            return f"Wrote {count:,} samples of the shape {shape} to {out}."
        self.rows(count, request.seed, self._where(request), out)
        return f"Wrote {count:,} rows of {len(self.schema.columns):,} columns to {out}."

    def module(self) -> nn.Module:
        raise InputError(
            "A table's rows are checked and filtered after its generator, so no module alone "
            "makes them. Use hamgan.sample_table, or train a table of numbers with --model GAN."
        )

    def report(self, request: ReportRequest) -> str:
        return table_section(self.game, self.schema, request)

    def suggested_options(self) -> str:
        return "--count 1000 --out rows.csv"

    def rows(
        self,
        count: int,
        seed: int,
        where: Mapping[str, Any] | Sequence[str],
        out: str | PathLike[str] | None = None,
    ) -> np.ndarray:
        """Return the values of new rows, and write them to `out` if it is given."""
        schema, conditions = self.schema, conditions_of(self.schema, where)
        check_count("count", count)
        check_count("seed", seed, least=0)
        if out is not None:
            check_table_file(Path(out), count)
        check_generated(count * len(schema.columns), "count")
        turns = np.arange(count) % len(conditions)
        if schema.conditional and conditions == [{}]:
            conditions, turns = _classes_by_share(schema, count)
        values = np.empty((count, len(schema.columns)))
        with seeded(seed):  # for a generator that adds noise of its own
            maker = self.game.row_maker()
            for turn in np.unique(turns):
                rows, random = turns == turn, stream(seed, "rows", turn)
                values[rows] = draw_rows(maker, int(rows.sum()), random, conditions[turn])
        if message := caveat(self.game):
            log.warning(message)
        if out is not None:
            write_table(Path(out), schema, values, seed)
        return values

    def _where(self, request: SampleRequest) -> dict[str, Any]:
        unusable = request.latents, request.condition, request.value_range
        if any(each is not None for each in unusable):
            raise InputError(
                "A table's rows are drawn until enough are valid, so it takes no latents, "
                "condition or value_range. Fix columns with --where, or with hamgan.sample_table."
            )
        where, column = parse_where(self.schema, request.where), self.schema.label
        if request.label is None:
            return where
        if not column:
            raise InputError(
                "This table has no label column. Fix any column with --where COLUMN=VALUE instead."
            )
        if column in where:
            raise InputError(f"--label and --where both fix {column}. Give one of them.")
        return where | {column: request.label}


def _classes(schema: Schema) -> list[str]:
    """Return the class names in the order that every GAN gives them: 2 before 10."""
    column = schema.columns[schema.names.index(schema.label)]
    assert isinstance(column, Category)
    if all(is_number(name, ".") for name in column.names):
        return sorted(column.names, key=lambda name: float(name.replace(",", "")))
    return column.names


def _classes_by_share(schema: Schema, count: int) -> tuple[list[Condition], np.ndarray]:
    """Put each class at even intervals, so that any run of rows has the data's shares."""
    index = schema.names.index(schema.label)
    classes, shares = np.array(schema.class_shares).T
    counts = np.ceil(shares * count).astype(int)
    times = np.concatenate([(np.arange(n) + 0.5) / p for n, p in zip(counts, shares, strict=True)])
    turns = np.repeat(np.arange(len(classes)), counts)[np.argsort(times, kind="stable")]
    return [{index: value} for value in classes], turns[:count]
