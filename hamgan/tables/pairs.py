"""How columns depend on one another, in tables of any types."""

import numpy as np

from hamgan.tables.column_types import Category, Column

_BINS, _CATEGORIES = 5, 11
KINDS = _CATEGORIES + 2  # of cell: the bins or the usual categories, all others, and gaps


def binned(columns: list[Column], real: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Replace each table's values by bins: the quintiles of `real`, or its usual categories."""
    tables = real, *others
    results = [np.full(table.shape, KINDS - 1) for table in tables]
    for index, column in enumerate(columns):
        present = real[~np.isnan(real[:, index]), index]
        distinct, counts = np.unique(present, return_counts=True)
        usual = np.sort(distinct[np.argsort(-counts, kind="stable")[:_CATEGORIES]])
        for table, result in zip(tables, results, strict=True):
            there = ~np.isnan(table[:, index])
            values = table[there, index]
            if isinstance(column, Category) or len(distinct) <= _BINS:
                codes = np.where(np.isin(values, usual), usual.searchsorted(values), _CATEGORIES)
            else:
                codes = np.quantile(present, np.arange(1, _BINS) / _BINS).searchsorted(values)
            result[there, index] = codes
    return results


def joint_shares(codes: np.ndarray) -> np.ndarray:
    """Return the share of the rows with each pair of bins, as [column, column, bin, bin]."""
    rows, width = codes.shape
    hot = np.eye(KINDS, dtype=np.float32)[codes].reshape(rows, -1)
    return (hot.T @ hot / rows).reshape(width, KINDS, width, KINDS).transpose(0, 2, 1, 3)


def pair_errors(real: np.ndarray, fake: np.ndarray) -> np.ndarray:
    """Return the total variation between two binned tables, for each pair of columns."""
    return np.abs(joint_shares(real) - joint_shares(fake)).sum(axis=(2, 3)) / 2


def pair_error(real: np.ndarray, fake: np.ndarray) -> float:
    return mean_of_pairs(pair_errors(real, fake))


def mean_of_pairs(errors: np.ndarray) -> float:
    return float(errors[np.triu_indices(len(errors), min(1, len(errors) - 1))].mean())


def associations(codes: np.ndarray) -> np.ndarray:
    """Return Cramér's V for each pair of columns: 0 if independent, 1 if one fixes the other."""
    joint = joint_shares(codes).astype(float)
    first, second = joint.sum(axis=3, keepdims=True), joint.sum(axis=2, keepdims=True)
    expected = first * second
    squares = ((joint - expected) ** 2 / np.where(expected > 0, expected, 1)).sum(axis=(2, 3))
    kinds = np.minimum((first > 0).sum(axis=(2, 3)), (second > 0).sum(axis=(2, 3)))
    return np.sqrt(squares / np.maximum(kinds - 1, 1))
