"""Whether generated rows can be told from real ones, and whether they lie too close to them."""

import numpy as np

from hamgan.tables.column_types import Category, Column, Fresh
from hamgan.tables.relations import gaps_last

_MOST_ROWS = 4000  # on each side
_MOST_CATEGORIES = 30  # of a column, in a distance; rarer ones count as one
LEAST_ROWS = 30


def detection(real: np.ndarray, fake: np.ndarray, seed: int = 0) -> float:
    """Return the AUC of boosted trees that tell the two apart, on rows held out from the trees."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import StratifiedGroupKFold, cross_val_score

    random = np.random.default_rng(seed)
    count = min(len(real), len(fake), _MOST_ROWS)
    rows = np.concatenate([random.permutation(table)[:count] for table in (real, fake)])
    rows = rows[:, ~np.isnan(rows).all(axis=0)]
    # Equal rows stay in one fold, or the trees would know a row's twin by heart.
    twins = np.unique(gaps_last(rows), axis=0, return_inverse=True)[1]
    twins = random.permutation(twins.max() + 1)[twins]  # folds dealt in sorted order are too alike
    folds = StratifiedGroupKFold(3) if twins.max() >= count else 3
    groups = twins if twins.max() >= count else None
    trees = HistGradientBoostingClassifier(max_iter=60, random_state=seed)
    labels = np.repeat([0, 1], count)
    return float(
        cross_val_score(trees, rows, labels, groups=groups, cv=folds, scoring="roc_auc").mean()
    )


def copy_share(rows: np.ndarray, among: np.ndarray) -> float:
    """Return the share of `rows` that equal one of `among` in every column."""
    known = {row.tobytes() for row in gaps_last(among) + 0.0}
    return float(np.mean([row.tobytes() in known for row in gaps_last(rows) + 0.0]))


def repeat_share(rows: np.ndarray) -> float:
    """Return the share of repeated rows, which is the `copy_share` to expect of new real rows."""
    counts = np.unique(gaps_last(rows) + 0.0, axis=0, return_counts=True)[1]
    return float(counts[counts > 1].sum() / len(rows))


def nearest_distances(
    columns: list[Column], trained: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """Return each row's distance to the nearest of `trained`, or by default that among `trained`.

    Numbers count in standard deviations, and a different category or a gap counts as 1.
    """
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(algorithm="brute").fit(points(columns, trained, trained))
    asked = points(columns, trained, (trained if rows is None else rows)[:_MOST_ROWS])
    return search.kneighbors(asked, 2 if rows is None else 1)[0][:, -1]


def points(columns: list[Column], real: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = []
    for column, known, values in zip(columns, real.T, rows.T, strict=True):
        known = known[~np.isnan(known)]
        parts.append(np.isnan(values)[:, None] * 1.0)
        if isinstance(column, Category):
            usual = np.argsort(-np.bincount(known.astype(int), minlength=1))[:_MOST_CATEGORIES]
            parts.append((values[:, None] == usual) * 0.5**0.5)
        elif not isinstance(column, Fresh) and len(known):
            parts.append(np.nan_to_num((values - known.mean()) / (known.std() or 1))[:, None])
    return np.concatenate(parts, axis=1)
