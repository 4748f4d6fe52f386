import numpy as np
import pytest

from rfm_stream import Location
from tests.tasks.centred_tools import estimate, fit, normal


def plain_shorth(values):
    runs = np.lib.stride_tricks.sliding_window_view(np.sort(values), len(values) // 2 + 1)
    return runs[np.argmin(np.ptp(runs, axis=1))].mean()


@pytest.mark.parametrize("rows", [1, 2, 5, 100, 101])
@pytest.mark.parametrize(("name", "plain"), [("median", np.median), ("shorth", plain_shorth)])
def test_estimates_equal_plain_numpy(name, plain, rows):
    windows = normal(6, rows, 3)
    estimates = estimate(Location(estimator=name), windows)[1]
    np.testing.assert_allclose(estimates[:, :3], np.apply_along_axis(plain, 1, windows))


def test_the_shorth_of_evenly_spaced_values_is_their_middle():
    assert fit(np.arange(20.0)[:, None] / 10, Location(estimator="shorth")).location == 0.95


def test_the_shorth_is_not_moved_by_outliers_on_one_side():
    rows = np.random.default_rng(0).normal(size=(100, 500, 1))
    rows[:, :200] += 10
    assert abs(fit(rows, Location(estimator="shorth")).location[0]) < 0.03
    assert fit(rows, Location()).location[0] > 0.9


def test_the_scale_is_the_clean_rows_standard_deviation():
    rows = normal(20, 1000, 2) * [1, 50]
    rows[:, :200] *= 1e4
    result = fit(rows, Location())
    np.testing.assert_allclose(result.scale, [1, 50], rtol=0.02)
    assert result.newest["trimmed"] == pytest.approx(0.2, abs=0.01)


def test_deepest_is_the_median_of_medians_and_has_an_efficiency_of_two_over_pi():
    runs = normal(3000, 41, 41, 1)
    method, estimates = estimate(Location(fusion="deepest"), runs.reshape(-1, 41, 1))
    fused = []
    for run in estimates.reshape(3000, 41, -1):
        fuser = method.fuser(41)
        fuser.extend(run)
        fused.append(fuser.fields()["location"][0])
    assert fused == np.median(np.median(runs, axis=2), axis=1).ravel().tolist()
    efficiency = np.median(runs.reshape(3000, -1), axis=1).var() / np.var(fused)
    assert efficiency == pytest.approx(2 / np.pi, abs=0.05)
