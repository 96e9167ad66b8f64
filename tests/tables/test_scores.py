import numpy as np
import pytest
from scipy.stats.contingency import association, crosstab

from hamgan.tables import scores
from hamgan.tables.column_types import Category, Number
from hamgan.tables.pairs import associations, binned, pair_error

NUMBER = Number(name="x", kind="number", low=0, high=9, step=0, decimals=0)
WORD = Category(name="w", kind="category", names=["a", "b"])


def test_cramers_v_is_scipys():
    codes = np.random.default_rng(0).integers(3, size=(500, 2)).cumsum(axis=1)
    wanted = association(crosstab(*codes.T).count)
    np.testing.assert_allclose(associations(codes), [[1, wanted], [wanted, 1]], rtol=1e-5)


def test_the_pair_error_sees_what_single_columns_do_not():
    real, fake = np.array([[0.0, 0], [1, 1]]), np.array([[0.0, 0], [1, 1], [0, 1], [1, 0]])
    assert pair_error(*binned([WORD, WORD], real, fake)) == 0.5


def test_detection_is_chance_for_one_source_and_high_for_two():
    a, b = np.random.default_rng(0).normal(size=(2, 1500, 2))
    assert scores.detection(a, b) == pytest.approx(0.5, abs=0.04)
    assert scores.detection(a, b[:, [0, 0]]) > 0.85


def test_copies_and_distances():
    real = np.array([[0.0, 0], [0, 0], [2, 1], [2, 0]])
    made = np.array([[2.0, 1], [0, 1], [5, 1], [np.nan, 0]])
    assert (scores.copy_share(made, real), scores.repeat_share(real)) == (0.25, 0.5)
    found = scores.nearest_distances([NUMBER, WORD], real, made)
    np.testing.assert_allclose(found, [0, 1, 3, 2**0.5], atol=1e-7)
    np.testing.assert_allclose(
        scores.nearest_distances([NUMBER, WORD], real), [0, 0, 1, 1], atol=1e-7
    )
