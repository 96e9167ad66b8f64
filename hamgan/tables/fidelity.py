"""Measures how true a generator's finished rows are to the table, and says when they are poor."""

from dataclasses import dataclass

import numpy as np

from hamgan.support.randomness import stream
from hamgan.tables import scores
from hamgan.tables.column_types import Category
from hamgan.tables.encoding import EncodedRows
from hamgan.tables.pairs import KINDS, binned, mean_of_pairs, pair_errors
from hamgan.tables.relations import gaps_last
from hamgan.tables.rows import RowMaker, Rows

_FEWEST, _MOST_NUMBERS = 2000, 2_000_000  # generated rows, and numbers in them
_MOST_POOLS = 10
_REAL_ROWS, _PAIRED_COLUMNS, _DETECTED_ROWS = 40_000, 40, 1000
#: From these figures on, a result is poor. Those for errors come on top of sampling noise.
_POOR_COLUMN, _POOR_PAIR, _POOR_DETECTION = 0.03, 0.1, 0.8


@dataclass
class Fidelity:
    """Rows as `sample` writes them, and their errors.

    Attributes:
        real: The table's rows, or a random part of them.
        columns: Each column's Kolmogorov-Smirnov distance, or total variation for categories.
        paired: The columns whose pairs are measured.
        pairs: The total variation of each pair of those, as a matrix.
    """

    table: EncodedRows
    rows: Rows
    real: np.ndarray
    columns: np.ndarray
    paired: np.ndarray
    pairs: np.ndarray

    @classmethod
    def of(cls, maker: RowMaker, table: EncodedRows) -> "Fidelity | None":
        """Return None if next to no rows are valid."""
        random, schema = stream(0, "judge"), table.schema
        real = table.values[random.permutation(schema.rows)[:_REAL_ROWS]]
        paired = np.sort(random.permutation(len(schema.columns))[:_PAIRED_COLUMNS])
        count = max(_FEWEST, min(4 * schema.rows, maker.pool // 2, _MOST_NUMBERS // schema.width))
        rows = _finished_rows(maker, random, count)
        if len(rows.values) < scores.LEAST_ROWS:
            return None
        known, made = binned(schema.columns, real, rows.values)
        columns = [
            _total_variation(known[:, k], made[:, k])
            if isinstance(column, Category)
            else _kolmogorov_smirnov(real[:, k], rows.values[:, k])
            for k, column in enumerate(schema.columns)
        ]
        pairs = pair_errors(known[:, paired], made[:, paired])
        return cls(table, rows, real, np.array(columns), paired, pairs)

    @property
    def figures(self) -> dict[str, float]:
        return {"pair_error": mean_of_pairs(self.pairs), "column_error": float(self.columns.max())}

    @property
    def noise(self) -> float:
        """How much an error may differ by chance, between two sets of so many rows."""
        return 1.5 / np.sqrt(len(self.rows.values))

    def is_worse_than(self, other: "Fidelity") -> bool:
        """Return whether any column, or any pair of columns, is worse beyond noise."""
        worst = max((self.columns - other.columns).max(), (self.pairs - other.pairs).max())
        return bool(
            worst > other.noise or mean_of_pairs(self.pairs - other.pairs) > other.noise / 4
        )

    def detection(self) -> float:
        return scores.detection(self.real[:_DETECTED_ROWS], self.rows.values)

    def collapse(self) -> str:
        """Return a warning, if pairs are no better than in shuffled columns, and far from real.

        Calibration fixes each column alone, so this is where a collapse shows.
        """
        error, (at_best, shuffled) = (
            mean_of_pairs(self.pairs),
            map(mean_of_pairs, self._yardsticks()),
        )
        if error <= max(0.7 * shuffled, 2 * at_best):
            return ""
        return (
            f"The generator has collapsed, or has yet to learn: its error in pairs of columns is "
            f"{error:.3f}, where shuffled columns give {shuffled:.3f} and real rows {at_best:.3f}. "
            "Train with a smaller --method.lr, or for more steps."
        )

    def shortcomings(self, detection: float) -> str:
        """Return a warning that names the worst column and pair, if the rows are poor."""
        names, found = self.table.schema.names, []
        if self.columns.max() > _POOR_COLUMN + 1.5 * self.noise + 1 / len(self.real):
            found.append(f"{names[self.columns.argmax()]} is off by {self.columns.max():.2f}")
        excess = np.triu(self.pairs - 2 * self._yardsticks()[0], 1)
        if excess.max() > _POOR_PAIR:
            pair = np.unravel_index(excess.argmax(), excess.shape)
            both = " and ".join(names[self.paired[k]] for k in pair)
            found.append(f"{both} together are off by {self.pairs[pair]:.2f}")
        if detection > _POOR_DETECTION:
            found.append(f"trees tell them from real ones with an AUC of {detection:.2f}")
        if not found:
            return ""
        return (
            f"The generated rows are poor: {'; '.join(found)}. Look at `hamgan report` before you "
            "use them. More steps may help, or fewer columns in --data.columns."
        )

    def _yardsticks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors in pairs of a perfect generator, and of shuffled columns."""
        random, count = stream(0, "yardsticks"), len(self.rows.values)
        columns = [self.table.schema.columns[index] for index in self.paired]
        known = binned(columns, self.real[:, self.paired])[0]
        again = random.choice(known, count)
        # The table is itself a sample: a model of its source need not come closer than this.
        at_best = pair_errors(known, again) * np.sqrt(1 + count / len(known))
        return at_best, pair_errors(known, random.permuted(again, axis=0))


def _finished_rows(maker: RowMaker, random: np.random.Generator, count: int) -> Rows:
    """Unlike `draw_rows`, give up soon, since a young generator may make few valid rows."""
    parts: list[Rows] = []
    while (found := sum(len(part.values) for part in parts)) < count and len(parts) < _MOST_POOLS:
        rows = maker.draw(random, min(maker.pool, count * 9 // 8 if not parts else 4 * count))
        parts.append(rows.only(maker.allowed(rows)))
    return Rows(*map(np.concatenate, zip(*parts, strict=True))).only(np.arange(min(found, count)))


def _kolmogorov_smirnov(real: np.ndarray, made: np.ndarray) -> float:
    real, made = np.sort(gaps_last(real)), np.sort(gaps_last(made))
    points = np.concatenate([real, made])
    first, second = (np.searchsorted(each, points, "right") / len(each) for each in (real, made))
    return float(np.abs(first - second).max())


def _total_variation(real: np.ndarray, made: np.ndarray) -> float:
    first, second = (np.bincount(each, minlength=KINDS) / len(each) for each in (real, made))
    return float(np.abs(first - second).sum() / 2)
