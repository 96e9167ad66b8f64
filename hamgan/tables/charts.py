"""The numbers behind a report's charts: shares of real and of generated rows, side by side."""

from dataclasses import dataclass

import numpy as np

from hamgan.tables.column_types import Category, Column, Fresh, Ordered

_BINS, _BARS = 24, 10


@dataclass
class Chart:
    """The bars or the histogram of one column.

    Attributes:
        labels: The label of each bar, or of the two ends of a histogram.
        shares: For "real", "generated" and so on, the share in each bar or bin.
        gaps: For each of those, the share of missing values.
    """

    title: str
    kind: str
    is_histogram: bool
    labels: list[str]
    shares: dict[str, list[float]]
    gaps: dict[str, float]

    @property
    def top(self) -> float:
        return max((max(shares, default=0) for shares in self.shares.values()), default=0) or 1


def column_chart(column: Column, tables: dict[str, np.ndarray]) -> Chart:
    gaps = {side: float(np.isnan(values).mean()) for side, values in tables.items()}
    present = {side: values[~np.isnan(values)] for side, values in tables.items()}
    distinct, counts = np.unique(np.concatenate(list(present.values())), return_counts=True)
    chart = Chart(column.name, column.kind, False, [], {}, gaps if any(gaps.values()) else {})
    if isinstance(column, Fresh):
        chart.kind = f"{column.role or column.kind}, {column.summary()}"
    elif isinstance(column, Ordered) and len(distinct) > _BARS:
        ends = column.snap(np.quantile(np.repeat(distinct, counts), [0.005, 0.995]))
        ends = ends if ends[0] < ends[1] else distinct[[0, -1]]
        chart.is_histogram, chart.labels = True, column.texts(ends)
        chart.shares = _histograms(tables, ends[0], ends[1], column.step)
    else:
        if isinstance(column, Category):
            known = distinct < len(column.names)
            distinct = distinct[known][np.argsort(-counts[known], kind="stable")]
        shown = distinct[:_BARS]
        chart.labels = column.texts(shown)
        others = any(not np.isin(values, shown).all() for values in present.values())
        chart.labels += ["all others"] * others
        for side, values in present.items():
            found = [(values == value).sum() for value in shown]
            found += [len(values) - sum(found)] * others
            chart.shares[side] = [count / len(tables[side]) for count in found]
    return chart


def distance_chart(distances: dict[str, np.ndarray]) -> Chart:
    high = float(np.quantile(np.concatenate(list(distances.values())), 0.99)) or 1.0
    shares = _histograms(distances, 0.0, high, 0.0)
    return Chart("Distance to the nearest training row", "", True, ["0", f"{high:.3g}"], shares, {})


def _histograms(
    tables: dict[str, np.ndarray], low: float, high: float, step: float
) -> dict[str, list[float]]:
    """The outer bins take all that lies beyond them."""
    width = (high - low) / _BINS
    if step:  # the same number of possible values in each bin, or the bars would form a comb
        width, low = np.ceil(width / step) * step, low - step / 2
    count = int(np.ceil((high - low) / width))
    shares = {}
    for side, values in tables.items():
        bins = ((values[~np.isnan(values)] - low) // width).clip(0, count - 1).astype(int)
        shares[side] = (np.bincount(bins, minlength=count) / len(values)).tolist()
    return shares
