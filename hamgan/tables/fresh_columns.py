"""Describes the columns that are made anew, so that none of their cells has to be kept."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np

from hamgan.tables.column_cells import MOSTLY, ColumnCells
from hamgan.tables.column_types import Fresh, Typed
from hamgan.tables.invention import ACCOUNT_ROLES, NAME_ROLES, Recipe, name_key, rule_out
from hamgan.tables.personal import name_words
from hamgan.tables.templates import (
    Template,
    account_templates,
    character_templates,
    name_templates,
)

_STUDIED = 20_000  # cells, for their patterns


def fresh_column(cells: ColumnCells, kind: str, role: str = "") -> Typed:
    """`kind` is "identifier" or "text", unless there is a `role`."""
    kind = "text" if role in (*NAME_ROLES, "address") else "identifier" if role else kind
    column = Fresh(**cells.fields(), kind=kind, prefix=f"{cells.name}_")
    column.storage = replace(column.storage, categories=None)  # they are its cells
    real = cells.filled
    if all(cell.endswith(".0") for cell in real):  # whole numbers that gaps have made floats
        real = [cell.removesuffix(".0") for cell in real]
    studied = real[:: len(real) // _STUDIED + 1]
    if real and (role or (kind == "identifier" and not _number_serially(column, real))):
        templates = _templates(studied, role)
        if role or _fit(templates, studied):
            parts, weights = map(list, zip(*templates, strict=True))
            ruled_out = rule_out(_name_keys(real) if role in NAME_ROLES else real)
            column.recipe = Recipe(role=role, templates=parts, weights=weights, ruled_out=ruled_out)
    if column.prefix == f"{cells.name}_":
        own = (re.fullmatch(rf"{re.escape(column.prefix)}(\d{{1,30}})", cell) for cell in real)
        column.start = _round_number_above([int(found[1]) for found in own if found])
    return column, np.where(cells.missing, np.nan, 0.0)


def _number_serially(column: Fresh, real: list[str]) -> bool:
    """Go on counting past the real numbers, unless a pattern keeps their width better."""
    parts = [found for cell in real if (found := re.fullmatch(r"(\D{0,12})(\d{1,30})", cell))]
    if len(parts) < max(2, len(real)) or len({part[1] for part in parts}) > 1:
        return False
    start = _round_number_above([int(part[2]) for part in parts])
    widths = {len(part[2]) for part in parts}
    room = 10 ** max(widths)
    if len(widths) == 1 and room - start < 100 * len(real) < room:
        return False
    column.prefix, column.start = parts[0][1], start
    column.digits = max(len(part[2]) if re.match(r"0\d", part[2]) else 1 for part in parts)
    return True


def _round_number_above(taken: list[int]) -> int:
    """It is round so as not to give the largest identifier away."""
    unit = 10 ** max(len(str(max(taken, default=0))) - 2, 0)
    return (max(taken, default=0) // unit + 1) * unit


def _templates(cells: list[str], role: str) -> list[tuple[Template, int]]:
    if role in NAME_ROLES:
        return name_templates(cells, role)
    if role in ACCOUNT_ROLES:
        return account_templates(cells, role)
    if role == "address":
        is_whole = np.mean([bool(re.search(r"[,\n].*\d{4}", cell)) for cell in cells]) > 0.5
        return [(["<address>" if is_whole else "<street_address>"], 1)]
    if role == "ip_address":
        sixes = sum(":" in cell for cell in cells)
        return [(["<ipv4>"], len(cells) - sixes), (["<ipv6>"], sixes)]
    numbers = [cell for cell in cells if role and re.search(r"\d", cell)]
    return character_templates(numbers or cells, role)


def _fit(templates: list[tuple[Template, int]], cells: list[str]) -> bool:
    """Whether the patterns write most of the cells back, and those are codes and not words."""
    codes = sum(bool(re.search(r"\d", cell)) or cell.isupper() for cell in cells)
    return min(codes, sum(count for _, count in templates)) >= MOSTLY * len(cells)


def _name_keys(cells: list[str]) -> set[str]:
    """Return the names of one word, and every pair of words of the others."""
    split = [name_words(cell)[:6] for cell in cells]
    pairs = {name_key(*pair) for words in split for pair in combinations(words, 2)}
    return pairs | {words[0] for words in split if len(words) == 1}
