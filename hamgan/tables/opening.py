"""Decides whether a source is a table: a file, a DataFrame, a packaged table or a matrix."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hamgan.sources import open_source, packaged
from hamgan.sources.labels import no_labels
from hamgan.sources.opening import NAMED
from hamgan.sources.sheets import limits
from hamgan.sources.sheets.cells import Sheet
from hamgan.sources.sheets.numeric_table import Table, tidy_name
from hamgan.sources.sheets.reading import check_options, is_table, read_sheet
from hamgan.sources.source import Source
from hamgan.support.errors import InputError

log = logging.getLogger(__name__)

_MOST_IN_A_MATRIX = 5_000_000  # numbers; a larger array is read from its file as it is needed
READER_OPTIONS = ("encoding", "delimiter", "decimal", "header", "array", "image_size", "channels")


def open_sheet(
    source: Any,
    conditional: bool,
    columns: list[str] | None,
    label: str | None,
    types: dict[str, str],
    sheet: str | None,
    options: dict[str, Any],
    keep_notes: bool = False,
) -> tuple[Sheet, str] | None:
    """Return the cells and the name of the label column; None for a source that is no table."""
    is_name = isinstance(source, str) and source in NAMED
    if isinstance(source, str | PathLike) and not is_name:
        source = Path(source).expanduser() if source else source
    if is_table(source) and not (isinstance(source, Path) and not source.is_file()):
        if conditional and label is None:
            raise no_labels("The table", "Name their column with --data.label_column")
        try:
            cells = read_sheet(source, columns, label, types, keep_notes, sheet=sheet, **options)
        except OSError as error:
            raise InputError(
                f"{source} cannot be read ({error}). Check its permissions."
            ) from error
        return cells, tidy_name(label or "")
    if is_name and source in packaged.TABLES:
        check_options(options | {"label_column": label, "sheet": sheet}, (), source)
        table, columns = packaged.read_packaged(source, conditional, columns), None
    elif (matrix := _matrix(source, conditional, label, options)) is not None:
        table = matrix
    else:
        return None
    import pandas as pd

    frame = pd.DataFrame(table.values, columns=list(table.columns))
    if table.labels is not None:
        frame[(label := label or "class")] = table.labels
    else:
        label = None
    cells = read_sheet(frame, columns, label, types)
    cells.origin = str(source) if isinstance(source, str | Path) else "The array"
    # An array has no identifiers or codes.
    cells.types = {column.name: "number" for column in cells.columns if column.name != label}
    return cells, label or ""


def _matrix(
    source: Any, labelled: bool, label: str | None, options: dict[str, Any]
) -> Table | None:
    is_file = isinstance(source, Path) and source.suffix.lower() in (".npy", ".npz")
    if not (is_file or isinstance(source, np.ndarray | torch.Tensor)):
        return None
    opened = open_source(source, labelled=labelled, label_column=label, **options)
    spec = opened.spec
    if not isinstance(opened, Source) or len(spec.shape) != 1 or spec.stored_as or spec.bounded:
        return None
    if len(opened) * spec.shape[0] > _MOST_IN_A_MATRIX or spec.shape[0] > limits.COLUMNS:
        log.warning(
            "This array is too large to be typed as a table. Scale it to about ±1 yourself."
        )
        return None
    values, labels = opened.take(torch.arange(len(opened)))
    names = tuple(f"column_{index + 1}" for index in range(spec.shape[0]))
    classes = None if labels is None else np.array(spec.classes)[labels.numpy()]
    return Table(names, values.numpy(), classes)
