import numpy as np
import pytest
from sklearn.cluster import KMeans

from hamgan.metrics.clustering import k_means
from hamgan.support.randomness import seeded


@pytest.mark.parametrize(("rows", "count"), [(300, 32), (40, 3), (5, 5), (4, 1)])
def test_the_clusters_are_those_of_scikit_learn(rows, count):
    points = np.random.default_rng(rows).normal(size=(rows, 6))
    with seeded(0):
        wanted = KMeans(count, n_init=1).fit_predict(points)
    with seeded(0):
        assert k_means(points, count).tolist() == wanted.tolist()
