"""k-means, for the labels of learned features. Importing scikit-learn's takes 70 MB."""

import math

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.floating]

_MOST_ITERATIONS = 300
_TOLERANCE = 1e-4  # of the centres' squared movement, in the rows' mean variance


def k_means(rows: Rows, count: int) -> NDArray[np.int64]:
    """Return each row's cluster, by Lloyd's algorithm. It draws from NumPy's global generator."""
    rows = rows - rows.mean(0)
    centres, settled = _spread_centres(rows, count), _TOLERANCE * rows.var(0).mean()
    for _ in range(_MOST_ITERATIONS):
        clusters, before = _squared_distances(centres, rows).argmin(0), centres.copy()
        for cluster in np.unique(clusters):
            centres[cluster] = rows[clusters == cluster].mean(0)
        if np.square(centres - before).sum() <= settled:
            break
    return _squared_distances(centres, rows).argmin(0)


def _spread_centres(rows: Rows, count: int) -> Rows:
    """Greedy k-means++: each centre is the best of a few rows, drawn by their squared distance."""
    chosen = [int(np.random.random() * len(rows))]
    nearest = _squared_distances(rows[chosen], rows)[0]
    for _ in range(count - 1):
        totals = nearest.cumsum(dtype=np.float64)
        candidates = totals.searchsorted(np.random.random(2 + int(math.log(count))) * totals[-1])
        options = np.minimum(nearest, _squared_distances(rows[candidates], rows))
        best = options.sum(1).argmin()
        chosen.append(candidates[best])
        nearest = options[best]
    return rows[chosen]


def _squared_distances(centres: Rows, rows: Rows) -> Rows:
    squares = np.einsum("ij,ij->i", rows, rows) + np.square(centres).sum(1, keepdims=True)
    return (squares - 2 * centres @ rows.T).clip(min=0)
