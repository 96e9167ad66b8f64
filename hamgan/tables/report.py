"""Sets a TableGAN's rows beside real ones."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hamgan.sampling.protocols import ReportRequest
from hamgan.sampling.report.page import rendered
from hamgan.support.errors import InputError
from hamgan.support.randomness import stream
from hamgan.tables import scores
from hamgan.tables.charts import column_chart, distance_chart
from hamgan.tables.column_types import Fresh
from hamgan.tables.draws import draw_rows
from hamgan.tables.game import TableGAN
from hamgan.tables.opening import READER_OPTIONS, open_sheet
from hamgan.tables.pairs import associations, binned
from hamgan.tables.rereading import values_for
from hamgan.tables.schema import Schema, digest_of

log = logging.getLogger(__name__)

_GENERATED = 5000
_MOST_COMPARED = 50_000  # training rows, in the search for the nearest
_MOST_PAIRED = 30  # columns


def caveat(game: TableGAN) -> str:
    """Return what a user of the game's rows should know, if anything."""
    if game.finish is not None:
        return game.finish.fault
    return (
        "This checkpoint was saved during training, so its rows are neither filtered nor checked "
        "for copies. The last.ckpt of a finished run gives better ones."
    )


def table_section(game: TableGAN, schema: Schema, request: ReportRequest) -> str:
    source, held_out, notices = request.source, request.held_out, request.notices
    random = stream(request.seed, "report")
    if message := caveat(game):
        notices.append(message)
    real = None
    try:
        real = random.permutation(real_rows(schema, request))
    except InputError as error:
        if source is not None or held_out is not None:
            raise
        log.warning(error)  # not in the page: it may quote a file
        notices.append(
            "Only generated rows are shown, as the training data was not found. --source names it."
        )
    if real is not None and digest_of(real) != schema.digest:
        notices.append(
            "The real rows are not the ones that this was trained on, so the figures on copies "
            "and distances do not show what it has memorised. --source names the training data."
        )
    held = (
        None if held_out is None else random.permutation(_read(schema, held_out, _options(request)))
    )
    made = draw_rows(game.row_maker(), _GENERATED, random, {})
    tables = {"generated": made} if real is None else {"real": real, "generated": made}
    values = {
        "rows": schema.rows,
        "generated": len(made),
        "people": [c.name for c in schema.columns if isinstance(c, Fresh) and c.role],
        "relations": [relation.describe(schema.names) for relation in schema.relations],
        "ties": schema.describe_ties(),
        "charts": [
            column_chart(column, {side: values[:, index] for side, values in tables.items()})
            for index, column in enumerate(schema.columns)
        ],
        "pairs": _pairs(schema, tables),
        "checks": None if real is None else _checks(schema, real, held, made, request.seed),
    }
    return rendered(Path(__file__).with_name("report.html"), values)


def real_rows(schema: Schema, request: ReportRequest) -> np.ndarray:
    """Return the rows of --source, or else those that the checkpoint names, if they are its own."""
    options = _options(request)
    source = options.get("source") if request.source is None else request.source
    rows = _read(schema, source, options)
    if request.source is None and digest_of(rows) != schema.digest:
        raise InputError(f"{source} does not hold the rows that this was trained on.")
    return rows


def _options(request: ReportRequest) -> dict[str, Any]:
    return request.saved.get("config", {}).get("data", {}).get("init_args", {})


def _read(schema: Schema, source: object, options: dict[str, Any]) -> np.ndarray:
    if source is None:
        raise InputError("The checkpoint names no file of data.")
    # The options that describe one kind of file may not suit another.
    same_kind = Path(str(source)).suffix == Path(str(options.get("source"))).suffix
    own = options if same_kind else {}
    opened = partial(
        open_sheet,
        source,
        schema.conditional,
        options.get("columns") if isinstance(options.get("columns"), list) else None,
        options.get("label_column"),
        options.get("types") or {},
        own.get("sheet"),
        {key: own.get(key) for key in READER_OPTIONS},
    )
    return values_for(schema, opened, source)


def _pairs(schema: Schema, tables: dict[str, np.ndarray]) -> dict[str, Any]:
    learnt = [k for k, column in enumerate(schema.columns) if not isinstance(column, Fresh)]
    indices = learnt[:_MOST_PAIRED]
    # As many rows on each side, since Cramér's V is larger by chance in fewer.
    count = min(map(len, tables.values()))
    columns = [schema.columns[k] for k in indices]
    codes = binned(columns, *(table[:count, indices] for table in tables.values()))
    return {
        "names": [column.name for column in columns],
        "left_out": len(learnt) - len(indices),
        "strengths": {
            side: associations(c).tolist() for side, c in zip(tables, codes, strict=True)
        },
    }


def _checks(
    schema: Schema, real: np.ndarray, held: np.ndarray | None, made: np.ndarray, seed: int
) -> dict[str, Any]:
    judged, compared = real if held is None else held, real[:_MOST_COMPARED]
    own = scores.nearest_distances(schema.columns, compared, held)
    distances = {"real": own, "generated": scores.nearest_distances(schema.columns, compared, made)}
    near = np.quantile(own, 0.05) + 1e-6  # the search rounds a distance of 0
    enough = len(judged) >= scores.LEAST_ROWS
    return {
        "held_out": 0 if held is None else len(held),
        "detection": scores.detection(judged, made, seed) if enough else None,
        "copies": {
            "real": scores.repeat_share(real) if held is None else scores.copy_share(held, real),
            "generated": scores.copy_share(made, real),
        },
        "distances": {side: np.quantile(d, [0.05, 0.5]).tolist() for side, d in distances.items()},
        "near": {side: float(np.mean(d <= near)) for side, d in distances.items()},
        "chart": distance_chart(distances),
    }
