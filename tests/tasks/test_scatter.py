import numpy as np
import pytest

from rfm_stream import Scatter, SettingsError
from rfm_stream.fusion.covariance import principal_components
from tests.tasks.centred_tools import fit, names, normal


def test_components_decompose_the_scatter():
    result = fit(normal(5, 200, 4) @ normal(4, 4, seed=1))
    components, values = result.components, result.eigenvalues
    assert np.all(np.diff(values) < 0)
    np.testing.assert_allclose(components @ components.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(components.T * values @ components, result.scatter, atol=1e-12)


def test_signs_hold_from_one_sample_to_the_next_even_for_a_contrast():
    mix = np.array([[1, 0.5], [0.5, 1]])
    signs = {np.sign(fit(normal(500, 2, seed=s) @ mix).components).tobytes() for s in range(30)}
    assert signs == {np.array([[1.0, 1], [1, -1]]).tobytes()}


def test_tiny_eigenvalues_are_right_beside_huge_ones():
    scales = np.array([1, 1e-9, 1e9])
    values = principal_components((0.5 + 0.5 * np.eye(3)) * np.outer(scales, scales))[0]
    np.testing.assert_allclose(values, [1e18, 0.75, 2e-18 / 3])


def test_spread_is_the_covariance_of_all_rows_when_windows_drift():
    windows = normal(100, 500, 2) + np.linspace(0, 1, 100)[:, None, None] * [6, -3]
    result = fit(windows)
    np.testing.assert_allclose(result.scatter, np.eye(2), atol=0.03)
    np.testing.assert_allclose(result.spread, np.cov(windows.reshape(-1, 2).T), atol=0.03)


def test_the_regression_ignores_outliers_of_high_leverage_and_units():
    rows = normal(20_000, 3)
    rows[:, 1] = 5 + 2 * rows[:, 0] - 3 * rows[:, 2] + 0.1 * rows[:, 1]
    rows[::4] += [20, -50, 0]
    result = fit(rows * [1e-9, 1, 1e9], Scatter(target="b"), 1000)
    assert (result.target, result.predictors) == ("b", ["a", "c"])
    np.testing.assert_allclose(result.coefficients, [2e9, -3e-9], rtol=0.01)
    assert result.intercept == pytest.approx(5, abs=0.01)


def test_in_a_regression_copies_share_a_weight_and_a_constant_gets_none():
    x = normal(500)
    result = fit(np.column_stack([x, x, np.full(500, 7.0), 4 * x + 1]), Scatter(target="d"))
    np.testing.assert_allclose([*result.coefficients, result.intercept], [2, 2, 0, 1], atol=1e-9)


def test_very_wide_data_still_leaves_out_a_bad_window():
    windows = normal(9, 400, 70)
    windows[-1, :, 69] += 2
    result = fit(windows)
    assert (result.used, result.newest["columns"]) == (8, ["v69"])


@pytest.mark.parametrize(
    ("task", "width", "window", "mend"),
    [
        (Scatter(), 30, 60, "at least 62"),
        (Scatter(), 5, 5, "at least 12"),
        (Scatter(target="z"), 2, 100, "choose from a, b"),
        (Scatter(target="a"), 1, 100, "another column"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_mend(task, width, window, mend):
    with pytest.raises(SettingsError, match=mend):
        task.bind(names(width), window)


@pytest.mark.parametrize(("slope_across", "notes"), [(1, 0), (3, 1)])
def test_a_regression_that_misses_the_drift_has_a_note(slope_across, notes):
    level, noise = np.arange(20.0)[:, None], normal(2, 20, 500)
    windows = np.dstack([level + noise[0], slope_across * level + noise[0] + 0.1 * noise[1]])
    result = fit(windows, Scatter(target="b"))
    assert result.coefficients == pytest.approx([1], abs=0.01)
    assert sum("misses the drift" in note for note in result.notes) == notes
