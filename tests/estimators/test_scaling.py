import numpy as np
import pytest
from scipy.stats import median_abs_deviation

from rfm_stream.estimators.scaling import lattice_step, standardise


def scaled(values):
    values = np.array(values, dtype=float)
    column = standardise(values, np.empty(len(values)), np.empty(len(values)))
    return values, column.centre, column.scale, column.step


def test_a_column_is_centred_on_its_median_and_scaled_by_its_mad():
    values = np.random.default_rng(0).normal(5, 3, 301)
    result, centre, scale, step = scaled(values)
    assert (centre, step) == (np.median(values), 0)
    assert scale == pytest.approx(median_abs_deviation(values, scale="normal"))
    np.testing.assert_allclose(result, (values - centre) / scale)


def test_a_flat_column_becomes_zeros():
    result, centre, scale, _ = scaled(9 * [2.5] + [3, 7, 40])
    assert (centre, scale, result.any()) == (2.5, 0, False)


@pytest.mark.parametrize(
    ("counts", "step"),
    [
        ({0: 70, 1: 30}, 1),
        ({0: 50, 1: 50}, 1),
        ({0.1: 20, 0.2: 60, 0.3: 20}, 0.1),
        ({0: 70, 5: 25, 10: 5}, 5),
        ({5: 70, -9999: 30}, 0),
        ({0: 99, 1: 1}, 0),
        ({3: 100}, 0),
    ],
)
def test_a_grid_is_told_from_a_stuck_sensor(counts, step):
    values = np.repeat(np.array(list(counts), dtype=float), list(counts.values()))
    assert lattice_step(values, np.median(values)) == pytest.approx(step)
