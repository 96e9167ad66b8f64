"""Prints the types and the relations that were found in a table."""

import numpy as np

from hamgan.sources.sheets.cells import Sheet
from hamgan.tables.column_types import Column, Fresh
from hamgan.tables.schema import Schema

_MOST_COLUMNS, _MOST_RELATIONS = 60, 20


def summarise(schema: Schema, values: np.ndarray, sheet: Sheet) -> str:
    rows = [("column", "type", "gaps", "values")]
    for column, gaps in zip(schema.columns[:_MOST_COLUMNS], np.isnan(values).mean(0), strict=False):
        share = f"{gaps:.1%}" if gaps else ""
        rows.append((f"{column.name:.32}", _type_of(column), share, column.summary()))
    widths = [max(len(row[k]) for row in rows) for k in range(3)]
    lines = [f"{sheet.origin}: {schema.rows:,} rows, {len(schema.columns):,} columns"]
    lines += ["  " + "  ".join([*map(str.ljust, row, widths), row[3]]) for row in rows]
    lines += _more(len(schema.columns) - _MOST_COLUMNS)
    if schema.relations:
        lines.append("Found in every row, and kept in every sample:")
        lines += [f"  {r.describe(schema.names)}" for r in schema.relations[:_MOST_RELATIONS]]
        lines += _more(len(schema.relations) - _MOST_RELATIONS)
    if ties := schema.describe_ties():
        lines += ["Learnt as regressions:", *(f"  {tie}" for tie in ties[:_MOST_RELATIONS])]
        lines += _more(len(ties) - _MOST_RELATIONS)
    if fresh := [column.name for column in schema.columns if isinstance(column, Fresh)]:
        lines.append(f"Made anew, and never copied from the data: {', '.join(fresh)}.")
    if people := [column.name for column in schema.columns if getattr(column, "role", "")]:
        lines.append(f"Taken for personal, and filled with invented people: {', '.join(people)}.")
        lines.append(f"To have such a column copied: {sheet.advice(people[0], 'category')}")
    lines.append(
        "To overrule a type, or to mark a column as personal (name, email, phone, address, "
        f"identifier, …): {sheet.advice('COLUMN', 'TYPE')}"
    )
    # A cell must not be able to steer the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def retyped(inferred: list[Column], stored: list[Column]) -> str:
    """Return a notice if a checkpoint has other types than those that were just printed."""
    kinds = {column.name: column.kind for column in inferred}
    changed = [column for column in stored if kinds.get(column.name) != column.kind]
    if not changed:
        return ""
    listed = ", ".join(f"{column.name} as {column.kind}" for column in changed)
    notice = f"This run keeps the types that it began with: {listed}."
    fresh = {column.name for column in inferred if isinstance(column, Fresh)}
    if copied := [c.name for c in changed if c.name in fresh and not isinstance(c, Fresh)]:
        notice += f" It copies the real values of {', '.join(copied)}, which a new run would not."
    return notice


def _type_of(column: Column) -> str:
    return getattr(column, "role", "") or column.kind


def _more(count: int) -> list[str]:
    return [f"  … and {count:,} more, which `hamgan report` lists"] if count > 0 else []
