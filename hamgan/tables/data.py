"""The data module for a table of mixed types."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.data import Dataset

from hamgan.gan.data import GANDataModule
from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Sheet
from hamgan.sources.sheets.csv_numbers import parse_numbers
from hamgan.sources.sheets.numeric_table import Table
from hamgan.sources.sheets.reading import check_options
from hamgan.sources.source import Source
from hamgan.sources.tables import TableSource
from hamgan.support.errors import InputError
from hamgan.tables.column_types import Category, Column, Fresh
from hamgan.tables.encoding import EncodedRows, TableSpec
from hamgan.tables.inference import infer_columns
from hamgan.tables.opening import READER_OPTIONS, open_sheet
from hamgan.tables.relation_search import find_relations
from hamgan.tables.rereading import values_for
from hamgan.tables.schema import Schema
from hamgan.tables.summary import retyped, summarise

log = logging.getLogger(__name__)

_FEW_ROWS = 30


class TableDataModule(GANDataModule):
    """A table of numbers, categories, dates and text, with gaps, for a TableGAN.

    A source that is no table, such as images or a `Source`, is served as by GANDataModule.

    Args:
        source: A CSV or TSV file (also gzipped), a workbook, a Parquet file, a DataFrame, a matrix,
            or the name of one of scikit-learn's tables.
        latent_dim: The size of the generator's input. By default 32.
        batch_size: The number of rows in a batch. By default 8 to 128, by the table's size.
        conditional: Give the classes of `label_column` their exact shares in samples.
        columns: The columns to train on. By default, all.
        label_column: The column that `hamgan sample --label` fixes.
        types: Overrules what is inferred. From a column's name to number, whole, category, boolean,
            code, date, time, duration, identifier, text or skip, to the format of its dates, or to
            what it holds of a person: name, first_name, last_name, email, username, phone, card,
            iban, personal_number, address or ip_address. A personal column that is given as a
            category is copied.
        relations: Whether to look for lookups, orders and sums, and keep them in samples.
        sheet: The sheet of a workbook. By default, the first that is not empty.

    Attributes:
        table: The rows and their schema; None for a source that is no table.
    """

    def __init__(
        self,
        source: str | Dataset | Source | Path | torch.Tensor | None = None,
        latent_dim: int | None = None,
        batch_size: int | None = None,
        conditional: bool = False,
        columns: list[str] | str | None = None,
        label_column: str | None = None,
        types: dict[str, str] | None = None,
        relations: bool = True,
        sheet: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = {key: kwargs.pop(key, None) for key in READER_OPTIONS}
        types = dict(types or {})
        if isinstance(columns, str):
            columns = columns.split(",")
        self._open = partial(
            open_sheet, source, conditional, columns, label_column, types, sheet, options
        )
        found = self._open()
        self.table: EncodedRows | None = None
        self._given_latent_dim = latent_dim
        kwargs["latent_dim"] = 16 if latent_dim is None else latent_dim
        if batch_size is not None:
            kwargs["batch_size"] = batch_size
        if found is None:
            check_options({"types": types or None, "sheet": sheet}, (), "a source that is no table")
            options |= {"columns": columns, "label_column": label_column}
            super().__init__(source, conditional=conditional, **options, **kwargs)
            return
        cells, label = found
        self.origin, self._label_column = cells.origin, label_column or ""
        self.table = _encoded(cells, types, relations, label, conditional)
        kwargs.setdefault("batch_size", _batch_size(self.table.schema))
        super().__init__(self.table, **kwargs)
        self._plain = self._as_numbers()
        self.serve(encoded=False)

    def serve(self, encoded: bool) -> None:
        """Choose between encoded rows, for a TableGAN, and numbers as GANDataModule gives them."""
        if self.table is None:
            return
        given = self._given_latent_dim
        if self._plain is not None and not encoded:
            self.samples, self.latent_dim = self._plain, given or 16
            self.spec = replace(self._plain.spec, class_column=self._label_column)
        else:
            self.samples, self.spec = self.table, TableSpec.of(self.table.schema)
            self.latent_dim = (given or 32) + self.table.schema.noise_width

    def read_as(self, schema: Schema) -> None:
        """Type the cells as a checkpoint's schema does, so that its run goes on as it was."""
        assert self.table is not None
        before, values = self.table.schema.columns, self.table.values
        if before != schema.columns or len(values) != schema.rows:
            values = values_for(schema, self._open, self.origin)
        self.table = EncodedRows(schema, values)
        if notice := retyped(before, schema.columns):
            rank_zero_only(log.warning)(notice)
        self._fingerprint = None
        self.serve(encoded=True)

    @property
    def is_numeric(self) -> bool:
        """Whether GANDataModule would take this source too."""
        return self.table is None or self._plain is not None

    def setup(self, stage: str) -> None:
        super().setup(stage)
        game = self.trainer and self.trainer.lightning_module
        if game and not self.is_numeric and not hasattr(game, "schema"):
            raise InputError(
                f"{self.origin} has text, dates or gaps, which {type(game).__name__} cannot make. "
                "Use TableGAN."
            )

    def _as_numbers(self) -> Source | None:
        assert self.table is not None
        schema, values = self.table.schema, self.table.values
        indices = schema.number_columns()
        if indices is None or np.isnan(values[:, indices]).any():
            return None
        labels = None
        if schema.conditional:
            label = schema.names.index(schema.label)
            texts = schema.columns[label].texts(values[:, label])
            numbers = np.array(parse_numbers(texts, "."))
            labels = numbers if (numbers % 1 == 0).all() else np.array(texts)
        names = tuple(schema.names[index] for index in indices)
        return TableSource(Table(names, schema.numbers(values), labels), self.origin)


def _batch_size(schema: Schema) -> int:
    """A small table is seen less often, so that it is not learnt by heart."""
    return 2 ** int(np.clip(np.round(np.log2(schema.rows / 24)), 3, 7))


def _encoded(
    cells: Sheet, types: dict[str, str], relations: bool, label: str, conditional: bool
) -> EncodedRows:
    asked = cells.types | {name: kind for name, kind in types.items() if kind != "skip"}
    columns, values = infer_columns(cells, {label: "category"} | asked if label else asked)
    _check_learnable(columns, values, cells)
    schema = Schema.of(
        columns,
        find_relations(columns, values) if relations else [],
        values,
        label=label,
        class_shares=_class_shares(cells, columns, values, label) if conditional else [],
        delimiter=cells.delimiter,
    )
    if schema.width > limits.WIDTH:
        what = "columns of numbers and usual categories"
        raise limits.too_large(cells.origin, what, limits.WIDTH, "Choose fewer in --data.columns")
    rank_zero_only(log.info)(summarise(schema, values, cells))
    if len(values) < _FEW_ROWS:
        rank_zero_only(log.warning)(
            f"{cells.origin} has too few rows ({len(values)}) to learn from: samples will lie "
            "close to them. Give it some hundreds."
        )
    return EncodedRows(schema, values)


def _class_shares(
    cells: Sheet, columns: list[Column], values: np.ndarray, label: str
) -> list[list[float]]:
    index = [column.name for column in columns].index(label)
    if not isinstance(columns[index], Category):
        raise InputError(f"{label} holds the classes, so it is a category. Leave it out of types.")
    if (gaps := np.isnan(values[:, index])).any():
        own, row = cells.columns[index], gaps.argmax()
        raise cells.fault(own, own.codes[row], "is no label. Fill it in, or remove the row")
    classes, counts = np.unique(values[:, index], return_counts=True)
    return np.stack([classes, counts / len(values)], axis=1).tolist()


def _check_learnable(columns: list[Column], values: np.ndarray, cells: Sheet) -> None:
    if len(values) < 2:
        raise InputError(f"{cells.origin} has too few rows: 1. Give it some hundreds.")
    if all(len(np.unique(column)) == 1 for column in values.T):
        fix = "Give a table whose rows differ."
        if fresh := [column.name for column in columns if isinstance(column, Fresh)]:
            fix = (
                f"If a column's cells may be copied, say so: {cells.advice(fresh[-1], 'category')}"
            )
        raise InputError(
            f"{cells.origin} has nothing to learn: each column is constant, an identifier or free "
            f"text. {fix}"
        )
