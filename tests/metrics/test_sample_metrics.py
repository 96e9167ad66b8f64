"""The metrics that compare real samples with generated ones, against independent computations."""

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import polynomial_kernel

from hamgan.metrics.columns import ColumnErrors
from hamgan.metrics.frechet import FrechetDistance
from hamgan.metrics.kernel import KernelDistance
from hamgan.metrics.precision_recall import PrecisionRecall
from hamgan.metrics.sliced_wasserstein import SlicedWasserstein
from hamgan.support.errors import InputError

METRICS = [FrechetDistance, KernelDistance, SlicedWasserstein, PrecisionRecall, ColumnErrors]


def correlated(count, features, seed):
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(features, features))
    return rng.normal(size=(count, features)) @ mixing + rng.normal(size=features)


def score(metric_class, real, fake, **options):
    metric = metric_class(**options)
    metric.update(torch.as_tensor(real), real=True)
    metric.update(torch.as_tensor(fake), real=False)
    result = metric.compute()
    if isinstance(result, dict):
        return {name: value.item() for name, value in result.items()}
    return result.item()


@pytest.mark.parametrize("metric_class", METRICS)
def test_batches_give_the_whole_sets_result_and_leave_random_state_alone(metric_class):
    real, fake = torch.randn(30, 2, 3), torch.randn(20, 2, 3, requires_grad=True)
    state = torch.get_rng_state()
    metric = metric_class()
    reused = torch.empty(10, 2, 3)
    for batch in real.split(10):
        metric.update(reused.copy_(batch), real=True)
    metric.update(fake, real=False)
    expected = metric_class().of(real.double().flatten(1), fake.double().flatten(1))
    torch.testing.assert_close(metric.compute(), expected, rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())

    metric.reset()
    metric.update(real, real=True)
    with pytest.raises(InputError, match="real=False"):
        metric.compute()


@pytest.mark.parametrize("metric_class", METRICS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_sample_that_is_not_finite_gives_nan(metric_class, value):
    fake = correlated(10, 3, 1)
    fake[4, 1] = value
    result = score(metric_class, correlated(10, 3, 0), fake)
    assert np.isnan(list(result.values()) if isinstance(result, dict) else result).all()


@pytest.mark.parametrize("metric_class", METRICS)
def test_samples_that_cannot_be_compared_are_refused(metric_class):
    with pytest.raises(InputError, match="3 and 1 values"):
        score(metric_class, torch.zeros(9, 3), torch.zeros(9, 1))
    with pytest.raises(InputError, match="9 real and 0 fake"):
        score(metric_class, torch.zeros(9, 3), torch.zeros(0, 3))


def test_bad_options_are_named():
    with pytest.raises(InputError, match="projections"):
        SlicedWasserstein(projections=0)
    with pytest.raises(InputError, match="neighbours"):
        PrecisionRecall(neighbours=0)


@pytest.mark.parametrize("count", [2, 1024, 2049])
def test_the_kernel_distance_matches_scikit_learns_kernel(count):
    real, fake = correlated(count, 5, 0), correlated(1100, 5, 1)
    within = [polynomial_kernel(x)[~np.eye(len(x), dtype=bool)].mean() for x in (real, fake)]
    expected = sum(within) - 2 * polynomial_kernel(real, fake).mean()
    assert score(KernelDistance, real, fake) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("count", [200, 17_000])
def test_frechet_matches_scipys_matrix_root(count):
    real, fake = correlated(count, 6, 0), correlated(150, 6, 1)
    first, second = np.cov(real.T), np.cov(fake.T)
    expected = np.sum((real.mean(0) - fake.mean(0)) ** 2)
    expected += np.trace(first + second - 2 * sqrtm(first @ second).real)
    assert score(FrechetDistance, real, fake) == pytest.approx(expected, rel=1e-9)


def test_frechet_is_exact_when_features_outnumber_samples():
    real = np.random.default_rng(0).normal(size=(10, 50_000))
    # Tripling gives C₂ = 9 C₁, so the trace term is (1 + 9 - 6) tr C₁.
    expected = 4 * np.sum(real.mean(0) ** 2) + 4 * real.var(0, ddof=1).sum()
    assert score(FrechetDistance, real, 3 * real) == pytest.approx(expected, rel=1e-12)


def test_frechet_on_the_digits_whose_covariance_is_singular():
    digits = np.random.default_rng(0).permutation(load_digits().data / 8 - 1)
    assert 0.2 < score(FrechetDistance, digits[::2], digits[1::2]) < 0.33
    assert 0 <= score(FrechetDistance, digits, digits) < 1e-12


@pytest.mark.parametrize(("n", "m"), [(40, 40), (37, 100), (60, 1)])
def test_sliced_wasserstein_matches_scipy_on_a_line(n, m):
    real, fake = correlated(n, 1, 0)[:, 0], correlated(m, 1, 1)[:, 0]
    expected = wasserstein_distance(real, fake)
    assert score(SlicedWasserstein, real, fake) == pytest.approx(expected, rel=1e-12)


def test_sliced_wasserstein_of_a_shift_in_space_is_half_its_length():
    real = correlated(20, 3, 0)
    fake = real + np.array([0, 3, 4])
    first, second = (score(SlicedWasserstein, real, fake, projections=5000, seed=s) for s in (0, 1))
    assert first != second
    assert [first, second] == pytest.approx([2.5, 2.5], rel=0.03)


def share_on_manifold(points, centres, neighbours):
    radii = np.sort(cdist(centres, centres), axis=1)[:, neighbours]
    return (cdist(points, centres) <= radii).any(1).mean()


@pytest.mark.parametrize("neighbours", [1, 3])
@pytest.mark.parametrize("kind", ["continuous", "lattice", "far from the origin"])
def test_precision_and_recall_match_scipys_distances(neighbours, kind):
    real, fake = correlated(1025, 3, 0), correlated(1130, 3, 1)
    if kind == "lattice":
        real, fake = real.round(), fake.round()
    if kind == "far from the origin":
        real, fake = real + 1e8, fake + 1e8
    assert score(PrecisionRecall, real, fake, neighbours=neighbours) == {
        "precision": share_on_manifold(fake, real, neighbours),
        "recall": share_on_manifold(real, fake, neighbours),
    }


def test_a_generator_collapsed_on_one_sample_recalls_only_that():
    real = correlated(50, 40, 0)
    result = score(PrecisionRecall, real, real[[7] * 30])
    assert result == {"precision": 1, "recall": 1 / 50}


def test_column_errors_match_numpy():
    real, fake = correlated(80, 4, 0), correlated(50, 4, 1)
    gaps = np.abs(np.corrcoef(real.T) - np.corrcoef(fake.T))
    expected = {
        "mean_error": np.max(np.abs(real.mean(0) - fake.mean(0)) / real.std(0)),
        "correlation_error": gaps[~np.eye(4, dtype=bool)].mean(),
    }
    assert score(ColumnErrors, real, fake) == pytest.approx(expected)


@pytest.mark.parametrize("constant", [0.1, 1e18 / 3])
def test_a_constant_column_changes_no_column_error(constant):
    tables = correlated(77, 3, 0), correlated(51, 3, 1)
    widened = [np.insert(table, 1, constant, axis=1) for table in tables]
    assert score(ColumnErrors, *widened) == pytest.approx(score(ColumnErrors, *tables))


def test_column_errors_of_one_column_and_of_collapsed_columns():
    line = np.array([-2.0, 2.0])
    assert score(ColumnErrors, line, line + 1) == {"mean_error": 0.5, "correlation_error": 0}
    assert score(ColumnErrors, 0 * line, line + 3) == {"mean_error": 3, "correlation_error": 0}
    twins = np.stack([line, line], axis=1)
    assert score(ColumnErrors, twins, 0 * twins) == {"mean_error": 0, "correlation_error": 1}
