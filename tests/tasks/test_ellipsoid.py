import numpy as np
import pytest

from rfm_stream.scoring.ellipsoid import Ellipsoid
from tests.tasks.centred_tools import normal


@pytest.mark.parametrize("width", [1, 5, 20])
def test_distances_equal_numpy_and_do_not_depend_on_the_batch(width):
    rows, centre = normal(700, width), normal(width, seed=1)
    covariance = np.eye(width) + 0.5
    scorer, offsets = Ellipsoid(centre, covariance), rows - centre
    distances = scorer.measure(rows).distance
    expected = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
    np.testing.assert_allclose(distances**2, expected)
    parts = [scorer.measure(part).distance for part in np.split(rows, [0, 1, 4, 70, 399])]
    assert np.concatenate(parts).tobytes() == distances.tobytes()
    diagonal = Ellipsoid(centre, np.full(width, 2.0)).measure(rows).distance
    np.testing.assert_allclose(diagonal, np.linalg.norm(offsets, axis=1) / 2)


def test_shares_name_the_column_that_breaks_a_correlation():
    scorer = Ellipsoid(np.zeros(3), 0.9 + 0.1 * np.eye(3))
    shares = scorer.shares(np.array([[2.0, 2, -1], [0, 0, 0], [1e308, 0, 0]]))
    assert shares.min() >= 0
    np.testing.assert_allclose(shares.sum(axis=1), [1, 0, 1])
    assert shares[2].tolist() == [1, 0, 0]
    assert scorer.shares(np.array([[0.3, 0.2, -3]])).argmax() == 2


def test_a_flat_column_forgives_rounding_and_nothing_more():
    scorer = Ellipsoid(np.array([0.3, 0.0]), np.diag([0.0, 1.0]))
    distances = scorer.measure(np.array([[0.1 + 0.2, 1], [0.301, 1], [-1e308, 1e308]])).distance
    assert distances[0] == pytest.approx(1)
    assert 1e5 < distances[1] < distances[2] < np.inf
