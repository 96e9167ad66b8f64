"""Draws rows from a trained TableGAN, or from its checkpoint alone."""

import logging
from collections.abc import Mapping
from itertools import product
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hamgan.runs.checkpoint_file import read_checkpoint
from hamgan.sampling.files import check_sample_file, write_samples
from hamgan.sampling.inputs import USUAL_COUNT
from hamgan.sources.sheets.csv_numbers import is_missing, is_number
from hamgan.sources.sheets.numeric_table import find_column, tidy_name
from hamgan.sources.spec import DataSpec
from hamgan.support.errors import InputError, check_count
from hamgan.support.limits import check_generated
from hamgan.support.randomness import seeded, stream
from hamgan.tables.checkpoint import is_table_checkpoint, restore_table_gan
from hamgan.tables.column_types import Category
from hamgan.tables.draws import Condition, draw_rows
from hamgan.tables.files import check_table_file, write_table
from hamgan.tables.game import TableGAN
from hamgan.tables.schema import Schema

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_ARRAY_ENDINGS = (".npy", ".npz", ".png")
_MOST_CONDITIONS = 1000


def sample_table(
    model: str | PathLike[str] | TableGAN,
    count: int = 100,
    where: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
) -> "pd.DataFrame":
    """Generated rows, with the table's columns and types.

    Args:
        model: A trained TableGAN, or the path of a checkpoint of one.
        count: How many.
        where: From names of columns to the values that they must have; None stands for a gap.
            The values in a list take turns, which gives equal numbers of each.
        seed: The same seed gives the same rows.
        out: Also write them to this .csv, .tsv, .csv.gz, .xlsx or .parquet file.
    """
    game, schema = _trained(model)
    if out is not None:
        check_table_file(Path(out), count)
    values = _values(game, count, seed, _conditions(schema, where or {}))
    if out is not None:
        write_table(Path(out), schema, values)
    return schema.frame(values)


def sample_numbers(
    model: str | PathLike[str] | TableGAN,
    count: int,
    seed: int = 0,
    label: str | int | None = None,
    out: str | PathLike[str] | None = None,
    where: Mapping[str, Any] | None = None,
) -> Tensor:
    """What `hamgan.sample` gives for a table of numbers: a matrix without the label column.

    It cannot show its classes, so by default they take turns, in order.
    """
    game, schema = _trained(model)
    if (places := schema.number_columns()) is None:
        raise InputError(
            "This table holds more than numbers, so its rows make no array or picture. Write "
            ".csv, .xlsx or .parquet, or call hamgan.sample_table."
        )
    classes = _classes(schema) if schema.conditional else []
    names = tuple(schema.names[place] for place in places)
    spec = DataSpec((len(names),), columns=names, classes=tuple(classes), class_column=schema.label)
    if out is not None:
        check_sample_file(Path(out), spec, count)
    where = ({schema.label: classes} if classes else {}) | _with_label(schema, where or {}, label)
    values = _values(game, count, seed, _conditions(schema, where))
    numbers, labels = torch.from_numpy(schema.numbers(values)), None
    if classes:
        place = schema.names.index(schema.label)
        labels = torch.tensor(
            list(map(classes.index, schema.columns[place].texts(values[:, place])))
        )
    if out is not None:
        write_samples(Path(out), spec, numbers, labels)
    return numbers


def write_table_samples(
    ckpt_path: str,
    out: str,
    count: int | None,
    seed: int,
    label: str | None,
    where: list[str] | None,
) -> str | None:
    """For `hamgan sample`: the line to print, or None for a checkpoint that is no TableGAN's."""
    path = Path(ckpt_path).expanduser()
    checkpoint = read_checkpoint(path)
    if not is_table_checkpoint(checkpoint):
        if where:
            raise InputError(
                f"--where fixes a table's columns, and {path} is no TableGAN's checkpoint. Train "
                "with --config table, or choose a class with --label."
            )
        return None
    game, schema = _trained(restore_table_gan(checkpoint, path))
    count = USUAL_COUNT if count is None else count
    wanted = _parsed(schema, where or [])
    if Path(out).suffix.lower() in _ARRAY_ENDINGS:
        shape = tuple(sample_numbers(game, count, seed, label, out, wanted).shape[1:])
        return f"Wrote {count:,} samples of the shape {shape} to {out}."
    check_table_file(Path(out), count)
    conditions = _conditions(schema, _with_label(schema, wanted, label))
    write_table(Path(out), schema, _values(game, count, seed, conditions))
    return f"Wrote {count:,} rows of {len(schema.columns):,} columns to {out}."


def _trained(model: object) -> tuple[TableGAN, Schema]:
    if isinstance(model, str | PathLike):
        path = Path(model).expanduser()
        checkpoint = read_checkpoint(path)
        model = restore_table_gan(checkpoint, path) if is_table_checkpoint(checkpoint) else None
    if not isinstance(model, TableGAN) or model.schema is None:
        raise InputError(
            "Rows come from a TableGAN that has been fitted on a TableDataModule, or from its "
            "checkpoint. For any other GAN, use hamgan.sample."
        )
    return model, model.schema


def _values(game: TableGAN, count: int, seed: int, conditions: list[Condition]) -> np.ndarray:
    schema = game.schema
    assert schema is not None
    check_count("count", count)
    check_count("seed", seed, least=0)
    check_generated(count * len(schema.columns), "count")
    turns = np.arange(count) % len(conditions)
    if schema.conditional and conditions == [{}]:
        conditions, turns = _classes_by_share(schema, count)
    values = np.empty((count, len(schema.columns)))
    with seeded(seed):  # for a generator that adds noise of its own
        maker = game.row_maker()
        for turn in np.unique(turns):
            rows, random = turns == turn, stream(seed, "rows", turn)
            values[rows] = draw_rows(maker, int(rows.sum()), random, conditions[turn])
    if said := caveat(game):
        log.warning(said)
    return values


def caveat(game: TableGAN) -> str:
    """What whoever takes its rows should know, if anything."""
    if game.finish is not None:
        return game.finish.fault
    return (
        "This checkpoint was saved during training, so its rows are neither sifted nor checked for "
        "copies. The last.ckpt of a finished run gives better ones."
    )


def _classes(schema: Schema) -> list[str]:
    """In the order that every GAN gives them: 2 before 10."""
    column = schema.columns[schema.names.index(schema.label)]
    assert isinstance(column, Category)
    if all(is_number(name, ".") for name in column.names):
        return sorted(column.names, key=lambda name: float(name.replace(",", "")))
    return column.names


def _classes_by_share(schema: Schema, count: int) -> tuple[list[Condition], np.ndarray]:
    """Each class at even intervals, so that any run of rows has the data's shares."""
    place = schema.names.index(schema.label)
    classes, shares = np.array(schema.class_shares).T
    counts = np.ceil(shares * count).astype(int)
    times = np.concatenate([(np.arange(n) + 0.5) / p for n, p in zip(counts, shares, strict=True)])
    turns = np.repeat(np.arange(len(classes)), counts)[np.argsort(times, kind="stable")]
    return [{place: value} for value in classes], turns[:count]


def _with_label(schema: Schema, where: Mapping[str, Any], label: object) -> dict[str, Any]:
    if label is None:
        return dict(where)
    if not schema.label:
        raise InputError(
            "This table has no label column. Fix any column with --where COLUMN=VALUE instead."
        )
    if schema.label in where:
        raise InputError(f"--label and --where both fix {schema.label}. Give one of them.")
    return {**where, schema.label: label}


def _parsed(schema: Schema, words: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for word in words:
        # A name may hold = too, as a value may: income=<=50K.
        cuts = [k for k, mark in enumerate(word) if mark == "="]
        if not cuts:
            raise InputError(f"--where takes COLUMN=VALUE, such as smoker=yes; got {word!r}.")
        cut = next((k for k in cuts if tidy_name(word[:k]) in schema.names), cuts[0])
        where.setdefault(tidy_name(word[:cut]), []).append(word[cut + 1 :])
    return where


def _conditions(schema: Schema, where: Mapping[str, Any]) -> list[Condition]:
    """One for each combination of the values that are asked for."""
    import pandas as pd

    if not isinstance(where, Mapping):
        raise InputError(f"where must be a dict, such as {{'smoker': 'yes'}}; got {where!r:.60}.")
    options: dict[int, list[float]] = {}
    for name, given in where.items():
        place = find_column(schema.names, name, "The table")
        column, options[place] = schema.columns[place], []
        for value in given if pd.api.types.is_list_like(given) else [given]:
            is_name = value in getattr(column, "names", []) if isinstance(value, str) else False
            is_gap = not is_name and (pd.isna(value) or is_missing(str(value)))
            options[place].append(np.nan if is_gap else column.value_of(value))
    if not 0 < np.prod([len(values) for values in options.values()]) <= _MOST_CONDITIONS:
        raise InputError(f"where must give from 1 to {_MOST_CONDITIONS:,} combinations of values.")
    return [dict(zip(options, values, strict=True)) for values in product(*options.values())]
