import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from rfm_stream.estimators.clusters.concentration import TRIMMED
from rfm_stream.fusion.centres import in_order_of, match, nearest_in_windows, settle


@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
def test_matching_equals_scipy(size):
    random = np.random.default_rng(size)
    for costs in (*random.random((20, size, size)), *random.random((20, size, size)).round()):
        rows = match(costs)
        assert sorted(rows) == list(range(size))
        least = costs[linear_sum_assignment(costs)].sum()
        assert costs[rows, np.arange(size)].sum() == pytest.approx(least)


def test_fused_centres_are_the_trimmed_k_means_of_the_store():
    random = np.random.default_rng(0)
    truth = np.array([[0.0, 0], [10, 0], [0, 10]])
    history = np.vstack([random.permutation(truth) for _ in range(60)])
    history += random.normal(size=history.shape)
    history[100::11] = 1e4
    first = history[:3]
    stored = history[-120:]
    fused, labels = in_order_of(settle(stored, 0.1, first), first)
    nearest = nearest_in_windows(stored, fused)
    distances = np.linalg.norm(stored[:, None] - fused, axis=2)
    expected = distances.argmin(axis=1)
    expected[np.argsort(distances.min(axis=1))[-12:]] = TRIMMED
    assert np.array_equal(labels.ravel(), expected)
    assert fused == pytest.approx(np.array([stored[expected == c].mean(axis=0) for c in range(3)]))
    assert np.array_equal(nearest % 3, distances.reshape(40, 3, 3).argmin(axis=1))
    assert np.abs(fused - first).max() < 4


def test_the_trim_does_not_swallow_the_cluster_whose_centres_scatter_most():
    random = np.random.default_rng(0)
    truth = 20 * random.normal(size=(10, 30))
    history = truth + random.normal(size=(50, 10, 30)) * np.append(np.ones(9), 2)[:, None]
    history[20:23] += 1000
    fused, _ = in_order_of(settle(history.reshape(-1, 30), 0.1, history[0]), history[0])
    assert np.abs(fused - truth).max() < 1.5
