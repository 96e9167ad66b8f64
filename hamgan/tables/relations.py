"""What holds in every row of a table, and so must hold in every sample."""

from dataclasses import dataclass

import numpy as np

#: The relative error of adding floats. Single precision is the coarsest that tables have.
ROUNDING = 1e-6


@dataclass(kw_only=True)
class Relation:
    """Binds `column` to `sources`. Columns are named by their indices.

    One that `derives` computes its column from what the networks make. For any other, the rows
    that break it are thrown away.
    """

    column: int
    sources: list[int]
    derives: bool = True

    def describe(self, names: list[str]) -> str:
        raise NotImplementedError

    def holds(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        """Return what the networks generate instead of the column."""
        return values[:, self.column]

    def derive(self, values: np.ndarray) -> np.ndarray:
        """Compute the column from what was left to learn and from the finished sources."""
        return values[:, self.column]


@dataclass(kw_only=True)
class Lookup(Relation):
    """One column determines another.

    Attributes:
        keys: The source's values in order, with infinity for a gap.
        outputs: The column's value for each.
        ranges: Whether a key stands for all values up to the next, as an age does for its group.
        partial: Whether it holds only where neither column has a gap.
        mutual: Whether the column determines its source too.
    """

    keys: list[float]
    outputs: list[float]
    ranges: bool = False
    partial: bool = False
    mutual: bool = False

    def describe(self, names: list[str]) -> str:
        source, column = names[self.sources[0]], names[self.column]
        if self.mutual:
            return f"{source} and {column} determine each other"
        return f"{source} determines {column}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        source = values[:, self.sources[0]]
        known = self.ranges | np.isin(gaps_last(source), self.keys) | self._exempt(values)
        return known & (gaps_last(self.derive(values)) == gaps_last(values[:, self.column]))

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        filler = np.nanmin(self.outputs)
        return np.where(self._exempt(values), values[:, self.column], filler)

    def derive(self, values: np.ndarray) -> np.ndarray:
        indices = np.searchsorted(self.keys, gaps_last(values[:, self.sources[0]]), "right")
        found = np.array(self.outputs)[np.maximum(indices - 1, 0)]
        return np.where(self._exempt(values), values[:, self.column], found)

    def _exempt(self, values: np.ndarray) -> np.ndarray:
        return self.partial & np.isnan(values[:, [self.column, *self.sources]]).any(axis=1)


@dataclass(kw_only=True)
class Sum(Relation):
    """A total is the sum of its sources, and a remainder that the networks learn.

    Attributes:
        decimals: The most decimal places of any of the columns, or None for full floats.
        sign: It is −1 where the sources are taken away, as when shares add up to 100.
        constant: The remainder, where it is always the same. Gaps apart, nothing is left to learn.
    """

    decimals: int | None
    sign: int = 1
    constant: float | None = None

    def describe(self, names: list[str]) -> str:
        if self.sign < 0:
            terms = (names[k] for k in sorted([self.column, *self.sources]))
            return f"{' + '.join(terms)} = {self.constant:g}"
        rest = " + a remainder" if self.constant is None else f" + {self.constant}"
        rest = "" if self.constant == 0 else rest
        return f"{names[self.column]} = {' + '.join(names[k] for k in self.sources)}{rest}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        if self.constant is None:
            return np.ones(len(values), bool)
        gaps = np.isnan(values[:, [self.column, *self.sources]]).any(axis=1)
        return gaps | (self.left_to_learn(values) == self.constant)

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        parts = values[:, self.sources]
        rest = values[:, self.column] - self.sign * np.nansum(parts, axis=1)
        if self.decimals is not None:
            rest = np.round(rest, self.decimals) + 0.0
        if self.decimals is None or self.decimals > 6:
            usual = self.constant or 0
            rest[np.abs(rest - usual) <= ROUNDING * np.nansum(np.abs(parts), axis=1)] = usual
        return rest

    def derive(self, values: np.ndarray) -> np.ndarray:
        return values[:, self.column] + self.sign * np.nansum(values[:, self.sources], axis=1)


@dataclass(kw_only=True)
class Order(Relation):
    """A column is never below its source. Where it `derives`, the networks learn the difference."""

    strict: bool

    def describe(self, names: list[str]) -> str:
        return f"{names[self.sources[0]]} {'<' if self.strict else '≤'} {names[self.column]}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        low, high = values[:, self.sources[0]], values[:, self.column]
        return ~(low >= high if self.strict else low > high)

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        difference = values[:, self.column] - values[:, self.sources[0]]
        # Equal differences must not be told apart by their rounding.
        size = np.nanmax(np.abs(values[:, self.column]))
        return np.round(difference, 13 - int(np.ceil(np.log10(size))))

    def derive(self, values: np.ndarray) -> np.ndarray:
        return values[:, self.column] + values[:, self.sources[0]]


@dataclass(kw_only=True)
class SharedGaps(Relation):
    """Two columns have their gaps in the same rows."""

    def describe(self, names: list[str]) -> str:
        return f"{names[self.column]} has gaps where {names[self.sources[0]]} has"

    def holds(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values[:, self.column]) == np.isnan(values[:, self.sources[0]])

    def left_to_learn(self, values: np.ndarray) -> np.ndarray:
        return without_gaps(values[:, self.column], self.column)

    def derive(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values[:, self.sources[0]]), np.nan, values[:, self.column])


@dataclass(kw_only=True)
class Exclusion(Relation):
    """Where the source has some value, the column never has certain others.

    Attributes:
        never: Each has the source's value, and the first and last of the column's values that it
            rules out. Infinity stands for a gap.
    """

    never: list[list[float]]
    derives: bool = False

    def describe(self, names: list[str]) -> str:
        return f"{names[self.sources[0]]} rules out some values of {names[self.column]}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        source, column = gaps_last(values[:, [self.sources[0], self.column]]).T
        broken = [(source == s) & (low <= column) & (column <= high) for s, low, high in self.never]
        return np.logical_not(np.any(broken, axis=0))


def without_gaps(column: np.ndarray, seed: int) -> np.ndarray:
    """Fill the gaps with the column's own values, which leaves its shares alone."""
    column, gaps = column.copy(), np.isnan(column)
    column[gaps] = np.random.default_rng(seed).choice(column[~gaps], gaps.sum())
    return column


def gaps_last(values: np.ndarray) -> np.ndarray:
    """Replace NaN by infinity, so that gaps sort and compare as equal."""
    return np.where(np.isnan(values), np.inf, values)
