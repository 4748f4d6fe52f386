import numpy as np
import pytest

from rfm_stream.estimators.linear import factorise, squared_lengths, weighted_moments, whiten


@pytest.mark.parametrize("columns", [1, 2, 5, 15, 16, 40])
def test_moments_and_distances_equal_numpy(columns):
    random = np.random.default_rng(columns)
    data = (np.eye(columns) + 0.3) @ random.normal(size=(columns, 203)) + 2
    weights = random.random(203) * (random.random(203) < 0.8)
    mean, lengths, work = np.empty(columns), np.empty(203), np.empty_like(data)
    covariance, whitener = np.empty((2, columns, columns))

    total = weighted_moments(data, np.sqrt(weights), mean, covariance, work)
    assert total == pytest.approx(weights.sum())
    np.testing.assert_allclose(mean, np.average(data, axis=1, weights=weights))
    np.testing.assert_allclose(covariance, np.cov(data, aweights=weights, bias=True), atol=1e-12)

    log_determinant, rank = factorise(covariance, np.zeros(columns), whitener)
    assert (log_determinant, rank) == (pytest.approx(np.linalg.slogdet(covariance)[1]), columns)
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-10)

    whiten(data, mean, whitener, work)
    squared_lengths(work, lengths)
    offsets = data - mean[:, None]
    np.testing.assert_allclose(lengths, (offsets * np.linalg.solve(covariance, offsets)).sum(0))


def test_a_singular_matrix_loses_rank_and_takes_the_floor():
    whitener = np.empty((2, 2))
    assert factorise(np.ones((2, 2)), np.array([0, 0.25]), whitener) == (np.log(0.25), 1)
    assert whitener.tolist() == [[1, 0], [-2, 2]]
