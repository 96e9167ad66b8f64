"""A table's schema, which encodes its rows for the networks and decodes their output."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hamgan.support.formats import check_format
from hamgan.tables.column_types import Column, Moment, Ordered
from hamgan.tables.dates import DAY
from hamgan.tables.frames import to_frame
from hamgan.tables.relations import Exclusion, Lookup, Order, Relation, SharedGaps, Sum, gaps_last
from hamgan.tables.slots import Slot
from hamgan.tables.stored_columns import restored_column, stored_column

SCHEMA_FORMAT = 2
#: Stored files hold these names, so they stay when a class is renamed.
_STORED = {
    "lookup": Lookup,
    "sum": Sum,
    "order": Order,
    "exclusion": Exclusion,
    "shared gaps": SharedGaps,
}


@dataclass(kw_only=True)
class Schema:
    """All that is known of a table without its rows.

    Attributes:
        columns: The columns, in the table's order.
        relations: The relations, in the order in which columns are derived.
        slots: The encoding of each column, and then of each of `clocks`.
        clocks: The columns whose time of day is learnt apart from their date.
        rows: The number of rows in the table.
        digest: A hash of the rows that ignores their order.
        label: The name of the column of classes, if one was named.
        class_shares: Each class's value and share, where samples are to hold them exactly.
        delimiter: The file's delimiter.
    """

    columns: list[Column]
    relations: list[Relation]
    slots: list[Slot]
    clocks: list[int]
    rows: int
    digest: int
    label: str = ""
    class_shares: list[list[float]] = field(default_factory=list)
    delimiter: str = ","

    @classmethod
    def of(
        cls, columns: list[Column], relations: list[Relation], values: np.ndarray, **rest: Any
    ) -> "Schema":
        derived = {relation.column for relation in relations if relation.derives}
        keys = {r.sources[0] for r in relations if isinstance(r, Lookup) and not r.ranges}
        clocks = [
            index
            for index, column in enumerate(columns)
            if isinstance(column, Moment) and index not in derived | keys
            if column.step < DAY and column.high - column.low > 7 * DAY
        ]
        rest |= {"rows": len(values), "digest": digest_of(values)}
        schema = cls(columns=columns, relations=relations, slots=[], clocks=clocks, **rest)
        for index, learnt in enumerate(schema.left_to_learn(values).T):
            ordered = index >= len(columns) or isinstance(columns[index], Ordered)
            schema.slots.append(Slot.of(index, learnt, ordered, closed=index in keys - derived))
        return schema

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def conditional(self) -> bool:
        return bool(self.class_shares)

    @cached_property
    def scored(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.has_score]

    @cached_property
    def chosen(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.has_choice]

    @cached_property
    def sizes(self) -> list[int]:
        """The number of options in each choice."""
        return [len(slot.shares) for slot in self.chosen]

    @property
    def width(self) -> int:
        """The width of an encoded row: the scores, and then each choice as a one-hot vector."""
        return len(self.scored) + sum(self.sizes)

    @property
    def noise_width(self) -> int:
        """The number of extra latents: two for each option, to choose it and to blur it."""
        return 2 * sum(self.sizes)

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        learnt = np.concatenate([values, np.nan_to_num(values[:, self.clocks] % DAY)], axis=1)
        learnt[:, self.clocks] = np.floor(values[:, self.clocks] / DAY)
        for relation in self.relations:
            if relation.derives:
                learnt[:, relation.column] = relation.left_to_learn(values)
        return learnt

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and the choices of the rows that the schema was made from."""
        learnt = self.left_to_learn(values)
        scores = np.empty((len(values), len(self.scored)), np.float32)
        choices = np.empty((len(values), len(self.chosen)), np.uint8)
        for index, slot in enumerate(self.scored):
            scores[:, index] = slot.scores(learnt[:, slot.column])
        for index, slot in enumerate(self.chosen):
            choices[:, index] = slot.choices(learnt[:, slot.column])
        return scores, choices

    def decode(self, ranks: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Recover `left_to_learn` from the choices and each score's rank between 0 and 1."""
        learnt = np.empty((len(ranks), len(self.slots)), order="F")
        each_rank, each_choice = iter(ranks.T), iter(choices.T)
        nothing = np.zeros(len(ranks), int)
        for slot in self.slots:
            learnt[:, slot.column] = slot.values(
                next(each_choice) if slot.has_choice else nothing,
                next(each_rank) if slot.has_score else nothing,
            )
        count = len(self.columns)
        learnt[:, self.clocks] = np.round(learnt[:, self.clocks]) * DAY + learnt[:, count:]
        return learnt[:, :count]

    def complete(self, learnt: np.ndarray) -> np.ndarray:
        """Compute the table's values from the result of `decode`."""
        values = learnt.copy(order="F")
        deriving = {relation.column: relation for relation in self.relations if relation.derives}
        for index, column in enumerate(self.columns):
            if index not in deriving:
                values[:, index] = column.snap(values[:, index])
        for index, relation in deriving.items():
            values[:, index] = self.columns[index].snap(relation.derive(values))
        return values

    def valid(self, values: np.ndarray) -> np.ndarray:
        """Return which rows are in range, and keep every relation."""
        valid = np.ones(len(values), bool)
        for index, column in enumerate(self.columns):
            valid &= column.allows(values[:, index])
        for relation in self.relations:
            valid &= relation.holds(values)
        return valid

    def number_columns(self) -> list[int] | None:
        """Return the indices of all columns but the label, or None unless all hold numbers."""
        indices = [k for k, column in enumerate(self.columns) if column.name != self.label]
        return indices if all(self.columns[k].is_numeric() for k in indices) else None

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """Return the `number_columns` as a matrix."""
        indices = self.number_columns() or []
        return np.stack([self.columns[k].numbers(values[:, k]) for k in indices], axis=1)

    def frame(self, values: np.ndarray, seed: int = 0) -> Any:
        return to_frame(self.columns, values, seed)

    @cached_property
    def stored(self) -> dict[str, Any]:
        """The schema as a checkpoint stores it. One string loads much faster than lists do."""
        names = {kind: name for name, kind in _STORED.items()}
        plain = asdict(self)
        plain["columns"] = list(map(stored_column, self.columns))
        for key in ["relations"]:
            for part, fields in zip(getattr(self, key), plain[key], strict=True):
                fields["type"] = names[type(part)]
        return {"format": SCHEMA_FORMAT, "json": json.dumps(plain)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Schema":
        check_format("The checkpoint's table", stored.get("format"), SCHEMA_FORMAT)
        plain = json.loads(stored["json"])
        plain["columns"] = list(map(restored_column, plain["columns"]))
        for key in ["relations"]:
            plain[key] = [_STORED[fields.pop("type")](**fields) for fields in plain[key]]
        plain["slots"] = [Slot(**fields) for fields in plain["slots"]]
        return cls(**plain)


def row_hashes(values: np.ndarray) -> np.ndarray:
    """Stored files hold these, so the function must stay as it is."""
    hashes = np.zeros(len(values), np.uint64)
    for column in (gaps_last(values) + 0.0).T:
        hashes = (hashes ^ np.ascontiguousarray(column).view(np.uint64)) + np.uint64(1)
        for shift in 32, 29:
            hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(0x9E3779B97F4A7C15)
    return (hashes >> np.uint64(32)).astype(np.int64)


def digest_of(values: np.ndarray) -> int:
    return int(row_hashes(values).sum())
