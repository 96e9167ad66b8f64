"""Prints the types and the relations that were found in a table."""

import numpy as np

from hamgan.tables.column_types import Fresh
from hamgan.tables.schema import Schema

_MOST_COLUMNS, _MOST_RELATIONS = 60, 20


def summarise(schema: Schema, values: np.ndarray, origin: str) -> str:
    rows = [("column", "type", "gaps", "values")]
    for column, gaps in zip(schema.columns[:_MOST_COLUMNS], np.isnan(values).mean(0), strict=False):
        share = f"{gaps:.1%}" if gaps else ""
        rows.append((f"{column.name:.32}", column.kind, share, column.summary()))
    widths = [max(len(row[k]) for row in rows) for k in range(3)]
    lines = [f"{origin}: {schema.rows:,} rows, {len(schema.columns):,} columns"]
    lines += ["  " + "  ".join([*map(str.ljust, row, widths), row[3]]) for row in rows]
    lines += _more(len(schema.columns) - _MOST_COLUMNS)
    if schema.relations:
        lines.append("Found in every row, and kept in every sample:")
        lines += [f"  {r.describe(schema.names)}" for r in schema.relations[:_MOST_RELATIONS]]
        lines += _more(len(schema.relations) - _MOST_RELATIONS)
    if fresh := [column.name for column in schema.columns if isinstance(column, Fresh)]:
        lines.append(f"Made anew, and never copied from the data: {', '.join(fresh)}.")
    lines.append("To overrule a type: --data.types '{COLUMN: category}'")
    # A cell must not be able to steer the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _more(count: int) -> list[str]:
    return [f"  … and {count:,} more, which `hamgan report` lists"] if count > 0 else []
