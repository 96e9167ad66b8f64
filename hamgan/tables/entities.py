"""Who recurs in a table, and the invented people or things that recur so in its samples.

The networks see only the gaps of a column that is made anew. Afterwards, rows are dealt to invented
entities. Rows share one only if they agree in all that is fixed for a real one, such as its city.
"""

import re
from dataclasses import replace
from random import Random

import numpy as np

from hamgan.support.randomness import derive_seed, stream
from hamgan.tables.column_cells import ColumnCells
from hamgan.tables.column_types import Category, Column, Fresh, Recurrence
from hamgan.tables.invention import (
    ACCOUNT_ROLES,
    NAME_ROLES,
    Person,
    invent_people,
    name_key,
    rule_out,
)
from hamgan.tables.personal import locale_of, locale_of_streets, name_words
from hamgan.tables.relations import gaps_last

_SEXES = dict.fromkeys(["f", "female", "w", "woman", "weiblich", "ms", "mrs", "miss"], "female")
_SEXES |= dict.fromkeys(["m", "male", "man", "männlich", "mr"], "male")
_ROLE_WORDS = re.compile(
    r"\b(first|given|fore|last|family|sur|full|f|l|user|vor|nach)? ?name\b|e? ?mail|address|login|"
    r"\b(sex|gender|geschlecht|sexe|sexo|title|salutation)\b"
)
_MOST_SIZES = 200


def determines(keys: np.ndarray, others: np.ndarray, slips: float = 0.02) -> bool:
    """Whether rows with equal keys have equal others, but for a few. NaN is no key."""
    there = ~np.isnan(keys)
    _, firsts, entities = np.unique(keys[there], return_index=True, return_inverse=True)
    others = gaps_last(others[there])
    return bool((others[firsts][entities] != others).sum() <= slips * (there.sum() - len(firsts)))


def one_to_one(first: np.ndarray, second: np.ndarray) -> bool:
    both = ~np.isnan(first + second)
    first, second = first[both], second[both]
    return both.any() and determines(first, second) and determines(second, first)


def keys_of(cells: ColumnCells) -> np.ndarray:
    """Return a number for each row's spelling, and NaN for a gap."""
    return np.where(cells.missing[cells.cells.codes], np.nan, cells.cells.codes)


def link_entities(columns: list[Column], cells: list[ColumnCells], values: np.ndarray) -> None:
    """Note in the columns that are made anew how they recur, and whose name each one bears."""
    fresh = {k: c for k, c in enumerate(columns) if isinstance(c, Fresh) and not c.is_placeholder}
    keys = {k: keys_of(cells[k]) for k in fresh}
    _link_names(fresh, columns, cells, keys)
    sizes = {k: np.unique(key[~np.isnan(key)], return_counts=True)[1] for k, key in keys.items()}
    recurring = [k for k in fresh if sizes[k].sum() - len(sizes[k]) >= 5]
    known = values.copy() if recurring else values
    leaders: list[int] = []
    # A household comes before its members, and a customer before their cards and orders.
    for turn, k in enumerate(sorted(recurring, key=lambda k: -sizes[k].mean())):
        twin = next((j for j in leaders if one_to_one(keys[j], keys[k])), None)
        recurrence = fresh[k].recurrence = Recurrence(turn=turn, same_as=twin)
        if twin is None:
            leaders.append(k)
            picks = np.linspace(0, len(sizes[k]) - 1, min(_MOST_SIZES, len(sizes[k])))
            recurrence.sizes = np.sort(sizes[k])[picks.round().astype(int)].tolist()
            recurrence.rows = len(values)
            recurrence.fixed = [j for j, v in enumerate(known.T) if determines(keys[k], v)]
        known[:, k] = keys[k]


def _link_names(
    fresh: dict[int, Fresh],
    columns: list[Column],
    cells: list[ColumnCells],
    keys: dict[int, np.ndarray],
) -> None:
    """Parts of a name belong together if their columns are named alike: buyer_first_name."""
    owners = [_ROLE_WORDS.sub("", each.words).strip() for each in cells]
    named = [k for k, column in fresh.items() if column.role in NAME_ROLES]
    people: dict[int, list[int]] = {}
    for k in named:
        fitting = (
            j
            for j, parts in people.items()
            if fresh[k].role not in [fresh[part].role for part in parts]
            if owners[j] == owners[k] or {fresh[j].role, fresh[k].role} == set(NAME_ROLES[1:])
        )
        people.setdefault(next(fitting, k), []).append(k)
    for leader, parts in people.items():
        whole = np.nan_to_num(np.stack([keys[k] for k in parts], axis=1), nan=-1)
        _, firsts, joint = np.unique(whole, axis=0, return_index=True, return_inverse=True)
        for k in parts:
            fresh[k].person, keys[k] = leader, np.where((whole < 0).all(axis=1), np.nan, joint)
            if (recipe := fresh[k].recipe) and recipe.role == "last_name":
                rows = zip(
                    *(cells[j].spellings[cells[j].cells.codes[firsts]] for j in parts), strict=True
                )
                pairs = [name_key(*set(name_words(" ".join(row)))) for row in rows]
                recipe.ruled_out = rule_out([*cells[k].filled, *pairs])
        sexes = (j for j, column in enumerate(columns) if _holds_sexes(column, cells[j]))
        fresh[leader].sex = next(
            (
                j
                for j in sexes
                if owners[j] == owners[leader] or (not owners[j] and leader == named[0])
            ),
            None,
        )
    locale = locale_of([cell for k in named for cell in cells[k].probe]) if named else "en_US"
    for k, column in fresh.items():
        if column.recipe:
            own = locale_of_streets(cells[k].probe) if column.role == "address" else ""
            column.recipe.locale = own or locale
        if column.role in ACCOUNT_ROLES:
            holders = [j for j in people if determines(keys[k], keys[j], 0.1)]
            nearest = sorted(holders, key=lambda j: (owners[j] != owners[k], j > k, abs(j - k)))
            column.person = nearest[0] if nearest else k


def _holds_sexes(column: Column, cells: ColumnCells) -> bool:
    is_named = re.search(r"\b(sex[eo]?|gender|geschlecht|title|salutation)$", cells.words)
    return bool(is_named and any(map(_sex_of, getattr(column, "names", []))))


def _sex_of(word: str) -> str:
    return _SEXES.get(word.lower().rstrip("."), "")


def with_invented(
    columns: list[Column], values: np.ndarray, seed: int
) -> tuple[list[Column], np.ndarray]:
    """Return the table with what is made anew filled in, as categories."""
    fresh = {k: c for k, c in enumerate(columns) if isinstance(c, Fresh)}
    if not fresh or not len(values):
        return columns, values
    columns, values = list(columns), values.copy()
    entities = {k: np.arange(len(values)) for k in fresh}
    recurring = [(c.recurrence, k) for k, c in fresh.items() if c.recurrence]
    for recurrence, k in sorted(recurring, key=lambda each: each[0].turn):
        twin, random = recurrence.same_as, stream(seed, "entities", k)
        entities[k] = _dealt(recurrence, values, random) if twin is None else entities[twin]
        values[:, k] += entities[k]
    people = {
        k: _people(k, fresh, columns, values, entities[k], seed)
        for k, column in fresh.items()
        if column.person == k
    }
    used: set[str] = set()
    for k, column in fresh.items():
        firsts = np.unique(entities[k], return_index=True)[1]
        bearers: list[Person | None] = [None] * len(firsts)
        if column.person is not None:
            bearers = [people[column.person][each] for each in entities[column.person][firsts]]
        random_cells = Random(derive_seed(seed, "cells", k))
        if not (column.recipe or column.recurrence):  # a gap takes no number
            entities[k] = np.cumsum(~np.isnan(values[:, k])) - 1
        cells = column.cells(bearers, random_cells, used if column.role else set())
        fields = {key: getattr(column, key) for key in ("name", "kind", "gap", "has_gaps")}
        storage = replace(column.storage, dtype=column.dtype_for(cells))
        columns[k] = Category(**fields, storage=storage, names=cells)
        values[:, k] = np.where(np.isnan(values[:, k]), np.nan, entities[k])
    return columns, values


def _dealt(recurrence: Recurrence, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return each row's entity, numbered in the order in which they first appear."""
    fixed = gaps_last(values[:, recurrence.fixed]) + 0.0
    strata = np.unique(fixed, axis=0, return_inverse=True)[1]
    order = np.argsort(strata, kind="stable")
    entities, taken = np.empty(len(values), int), 0
    # Fewer rows than the table's are like a random part of it, in which entities recur less.
    share = min(1.0, len(values) / recurrence.rows)
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        sizes = random.choice(recurrence.sizes, wanted := int(np.ceil(len(rows) / share)))
        sizes = sizes[: sizes.cumsum().searchsorted(wanted) + 1]
        tickets = np.repeat(np.arange(len(sizes)), sizes)
        entities[rows] = taken + random.choice(tickets, len(rows), replace=False)
        taken += len(sizes)
    _, firsts, numbers = np.unique(entities, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]


def _people(
    leader: int,
    fresh: dict[int, Fresh],
    columns: list[Column],
    values: np.ndarray,
    entities: np.ndarray,
    seed: int,
) -> list[Person]:
    firsts, sex = np.unique(entities, return_index=True)[1], fresh[leader].sex
    sexes = [""] * len(firsts) if sex is None else columns[sex].texts(values[firsts, sex])
    recipes = [c.recipe for c in fresh.values() if c.recipe and c.person == leader]
    return invent_people(recipes, map(_sex_of, sexes), Random(derive_seed(seed, "people", leader)))
