"""A table's schema, which encodes its rows for the networks and decodes their output."""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hamgan.support.formats import check_format
from hamgan.tables.column_types import Column, Moment, Ordered
from hamgan.tables.dates import DAY, weekday
from hamgan.tables.frames import to_frame
from hamgan.tables.relations import (
    Exclusion,
    Lookup,
    Order,
    Relation,
    SharedGaps,
    Sum,
    gaps_last,
    without_gaps,
)
from hamgan.tables.seasons import YEAR, Season, has_seasons, has_weeks, new_year, on_weekday
from hamgan.tables.slots import Slot
from hamgan.tables.stored_columns import restored_column, stored_column
from hamgan.tables.tie_search import find_ties, with_residuals
from hamgan.tables.ties import Calibrating, Tie

SCHEMA_FORMAT = 2
#: Stored files hold these names, so they stay when a class is renamed.
_STORED = {
    "lookup": Lookup,
    "sum": Sum,
    "order": Order,
    "exclusion": Exclusion,
    "shared gaps": SharedGaps,
    "tie": Tie,
    "season": Season,
}


@dataclass(kw_only=True)
class Schema:
    """All that is known of a table without its rows.

    Attributes:
        columns: The columns, in the table's order.
        relations: The relations, in the order in which columns are derived.
        slots: The encoding of each column, and then of each of `clocks`, `years` and `weekdays`.
        clocks: The columns whose time of day is learnt apart from their date.
        rows: The number of rows in the table.
        digest: A hash of the rows that ignores their order.
        label: The name of the column of classes, if one was named.
        class_shares: Each class's value and share, where samples are to hold them exactly.
        delimiter: The file's delimiter.
        years: The dates whose year is learnt apart from their season.
        weekdays: The dates whose weekday is learnt.
        ties: How slots are coded by others, in the order of decoding.
        gaps_at_midnight: Whether a missing date has the time 00:00, as in format 1.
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
    years: list[int] = field(default_factory=list)
    weekdays: list[int] = field(default_factory=list)
    ties: list[Tie] = field(default_factory=list)
    gaps_at_midnight: bool = False

    @classmethod
    def of(
        cls, columns: list[Column], relations: list[Relation], values: np.ndarray, **rest: Any
    ) -> "Schema":
        derived = {relation.column for relation in relations if relation.derives}
        keys = {r.sources[0] for r in relations if isinstance(r, Lookup) and not r.ranges}
        moments = {
            k: c for k, c in enumerate(columns) if isinstance(c, Moment) and k not in derived
        }
        dates = [k for k, column in moments.items() if column.high - column.low > 7 * DAY]
        schema = cls(
            columns=columns,
            relations=relations,
            slots=[],
            clocks=[k for k in dates if k not in keys and moments[k].step < DAY],
            years=[k for k in dates if has_seasons(columns, values, k)],
            weekdays=[k for k in dates if k not in keys and has_weeks(columns, values, k)],
            rows=len(values),
            digest=digest_of(values),
            **rest,
        )
        learnt, first_weekday = schema.left_to_learn(values), schema._first_weekday
        for index, own in enumerate(learnt.T):
            is_part = index >= len(columns)
            ordered = index < first_weekday if is_part else isinstance(columns[index], Ordered)
            closed = index in keys - derived or index >= schema._first_year
            schema.slots.append(Slot.of(index, own, ordered, closed, is_part or index in moments))
        schema._find_ties(learnt, dates)
        return schema

    def _find_ties(self, learnt: np.ndarray, dates: list[int]) -> None:
        units = {index: DAY if index in self.clocks else 1 for index in dates}
        for year, index in enumerate(self.years, self._first_year):
            if self.slots[index].has_score and self.slots[index].warp:
                season = Season.of(index, year, units[index])
                self.ties.append(with_residuals(season, self.slots, learnt))
        periods = {k: [YEAR / n / units[k] for n in (1, 2, 3) if k in self.years] for k in dates}
        periods |= {k: [DAY, DAY / 2] for k in range(len(self.columns), self._first_year)}
        # A year is part of its date, and must be decoded before it.
        searched = self.slots[: self._first_year] + self.slots[self._first_weekday :]
        self.ties += find_ties(self.slots, learnt, searched, periods)

    @property
    def _first_year(self) -> int:
        return len(self.columns) + len(self.clocks)

    @property
    def _first_weekday(self) -> int:
        return self._first_year + len(self.years)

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
        """Return the value of each slot, for each row."""
        dates = {k: without_gaps(values[:, k], k) for k in self.clocks + self.years + self.weekdays}
        if self.gaps_at_midnight:
            dates = {index: np.nan_to_num(values[:, index]) for index in dates}
        parts = [dates[index] % DAY for index in self.clocks]
        parts += [new_year(dates[index]) for index in self.years]
        parts += [weekday(dates[index]) for index in self.weekdays]
        learnt = np.column_stack([values, *parts])
        learnt[:, self.clocks] = np.floor(values[:, self.clocks] / DAY)
        for relation in self.relations:
            if relation.derives:
                learnt[:, relation.column] = relation.left_to_learn(values)
        return learnt

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and the choices of the rows that the schema was made from."""
        learnt, ties = self.left_to_learn(values), {tie.slot: tie for tie in self.ties}
        scores = np.empty((len(values), len(self.scored)), np.float32)
        choices = np.empty((len(values), len(self.chosen)), np.uint8)
        for index, slot in enumerate(self.scored):
            tie, own = ties.get(slot.column), learnt[:, slot.column]
            scores[:, index] = tie.encode(self.slots, learnt) if tie else slot.scores(own)
        for index, slot in enumerate(self.chosen):
            choices[:, index] = slot.choices(learnt[:, slot.column])
        return scores, choices

    def decode(
        self, ranks: np.ndarray, choices: np.ndarray, calibrated: Calibrating = lambda _, r: r
    ) -> np.ndarray:
        """Recover what is left to learn of each column, from choices and ranks between 0 and 1.

        `calibrated` corrects the ranks of a tied slot's values, before later slots depend on them.
        The ranks of its residuals are changed to match.
        """
        learnt = np.empty((len(ranks), len(self.slots)), order="F")
        nothing = np.zeros(len(ranks), int)
        rank = {slot.column: own for slot, own in zip(self.scored, ranks.T, strict=True)}
        choice = {slot.column: own for slot, own in zip(self.chosen, choices.T, strict=True)}

        def is_level(index: int) -> np.ndarray:
            return choice.get(index, nothing) < len(self.slots[index].levels)

        for index, slot in enumerate(self.slots):
            learnt[:, index] = slot.values(choice.get(index, nothing), rank.get(index, nothing))
        for tie in self.ties:
            values = tie.decode(self.slots, learnt, rank[tie.slot], calibrated)
            learnt[:, tie.slot] = np.where(is_level(tie.slot), learnt[:, tie.slot], values)
        times = learnt[:, len(self.columns) : self._first_year]
        learnt[:, self.clocks] = np.round(learnt[:, self.clocks]) * DAY + times
        for part, index in enumerate(self.weekdays, self._first_weekday):
            moved = on_weekday(learnt[:, index], learnt[:, part], self.columns[index])
            learnt[:, index] = np.where(is_level(index), learnt[:, index], moved)
        return learnt[:, : len(self.columns)]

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

    def describe_ties(self) -> list[str]:
        """Return a line for each date whose calendar is learnt, and for each tied column."""
        names = self.names + [self.names[k] for k in (*self.clocks, *self.years, *self.weekdays)]
        lines = [f"{names[index]} has seasons" for index in self.years]
        lines += [f"{names[index]} has weekdays" for index in self.weekdays]
        for tie in (each for each in self.ties if each.sources):
            sources = dict.fromkeys(names[index] for index in tie.sources)
            lines.append(f"{names[tie.slot]} follows {', '.join(sources)}")
        return lines

    @cached_property
    def stored(self) -> dict[str, Any]:
        """The schema as a checkpoint stores it. One string loads much faster than lists do."""
        names = {kind: name for name, kind in _STORED.items()}
        plain = asdict(replace(self, columns=[]))
        plain["columns"] = list(map(stored_column, self.columns))
        for key in "relations", "ties":
            for part, fields in zip(getattr(self, key), plain[key], strict=True):
                fields["type"] = names[type(part)]
        return {"format": SCHEMA_FORMAT, "json": json.dumps(plain)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Schema":
        check_format("The checkpoint's table", stored.get("format"), SCHEMA_FORMAT)
        plain = {"gaps_at_midnight": stored["format"] == 1} | json.loads(stored["json"])
        plain["columns"] = list(map(restored_column, plain["columns"]))
        for key in "relations", "ties":
            plain[key] = [_STORED[fields.pop("type")](**fields) for fields in plain.get(key, [])]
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
