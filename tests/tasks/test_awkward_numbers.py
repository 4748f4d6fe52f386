"""Numbers that break other robust libraries, for the location and scatter tasks."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rfm_stream import Curves, Scatter
from tests.tasks.centred_tools import deviations, every_estimator, every_rule, fit, normal

pytestmark = pytest.mark.filterwarnings("error")
both_scatters = pytest.mark.parametrize("task", [Scatter(), Scatter(estimator="mest")], ids=repr)


@every_estimator
def test_nine_equal_values_and_three_others(task):
    result = fit(np.array(9 * [2.5] + [3, 7, 40])[:, None], task)
    assert result.location.tolist() == [2.5] and result.notes
    assert result.score([2.5, 40]).outlier.tolist() == [False, True]


@every_estimator
@pytest.mark.parametrize("value", [0.0, 0.1, -1.7e308])
def test_all_rows_equal(task, value):
    rows = np.full((300, 3), value)
    result = fit(rows, task, 100)
    assert result.location.tolist() == 3 * [value] and not deviations(result).any()
    assert "a, b, c" in result.notes[0] and not result.score(rows).outlier.any()


@every_estimator
@pytest.mark.parametrize("window", [60, 500])
def test_a_constant_column_leaves_the_others_as_they_were(task, window):
    rows = normal(3000, 3)
    rows[::6] += 9
    plain, result = fit(rows, task, window), fit(np.insert(rows, 1, 7.0, axis=1), task, window)
    np.testing.assert_allclose(result.location, np.insert(plain.location, 1, 7), atol=1e-12)
    np.testing.assert_allclose(deviations(result), np.insert(deviations(plain), 1, 0))
    assert result.notes[0].endswith(": b")


@both_scatters
@pytest.mark.parametrize("weights", [[1, 0], [1, 1]])
def test_a_column_that_follows_from_others(task, weights):
    rows = normal(5000, 2)
    result = fit(np.column_stack([rows, rows @ weights]), task, 500)
    np.testing.assert_allclose(result.scatter[:2, :2], np.eye(2), atol=0.1)
    assert "rank 2" in result.notes[0] and result.eigenvalues[2] < 1e-12
    assert result.score([[1, 0, 1], [1, 0, 1.01]]).outlier.tolist() == [False, True]


@every_estimator
def test_sixty_percent_of_rows_identical(task):
    rows = normal(5, 200, 3)
    rows[:, :120] = [1, 2, 3]
    result = fit(rows, task)
    assert result.location.tolist() == [1, 2, 3] and result.notes


@every_estimator
@pytest.mark.parametrize("values", [2, 3, 5])
def test_small_integers_keep_their_spread(task, values):
    rows = np.random.default_rng(0).integers(0, values, (4000, 3)).astype(float)
    result = fit(rows, task, 400)
    assert np.abs(result.location - (values - 1) / 2).max() <= 0.5
    np.testing.assert_allclose(deviations(result), rows.std(axis=0), rtol=0.6)
    assert not result.score(rows).outlier.any()


def test_a_flag_that_is_mostly_off_is_no_outlier():
    rows = normal(4000, 3)
    rows[:, 1] = rows[:, 1] > 0.85
    result = fit(rows, window=400)
    assert result.location[1] == pytest.approx(0.2, abs=0.03)
    assert result.score(rows).outlier.mean() < 0.003


@every_estimator
def test_a_sensor_stuck_for_some_windows(task):
    windows = normal(20, 400, 3)
    windows[14:, :, 1] = 0.0
    result = fit(windows, task)
    assert (result.used, result.newest["columns"]) == (14, ["b"])
    np.testing.assert_allclose(deviations(result), 1, atol=0.06)


@every_estimator
@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, [1e-9, 1, 1e9]), (0, -1)])
def test_offsets_and_scales_carry_through(task, offset, scale):
    rows = normal(4000, 3)
    rows[::10] += 12
    plain, moved = fit(rows, task, 400), fit(rows * scale + offset, task, 400)
    np.testing.assert_allclose((moved.location - offset) / scale, plain.location, atol=1e-5)
    np.testing.assert_allclose(deviations(moved) / np.abs(scale), deviations(plain), rtol=1e-5)
    assert np.array_equal(moved.score(rows * scale + offset).outlier, plain.score(rows).outlier)


@every_estimator
def test_the_largest_floats_are_outliers_like_any_other(task):
    def spoiled(value):
        rows = normal(10, 400, 3)
        rows[:, ::50, 0], rows[:, 7::50], rows[3], rows[4] = value, -value, value, -value
        return rows.reshape(-1, 3)

    result, ordinary = fit(spoiled(1e308), task, 400), fit(spoiled(1e6), task, 400)
    np.testing.assert_allclose(result.location, ordinary.location, atol=1e-9)
    np.testing.assert_allclose(deviations(result), deviations(ordinary))
    assert result.score([[1e308, 0, -1e308]]).outlier.all()


@both_scatters
@pytest.mark.parametrize(("count", "width"), [(62, 30), (400, 150)])
def test_few_rows_for_the_columns(task, count, width):
    rows = normal(count, width) * 1e3
    rows[:3] += 1e4
    result = fit(rows, task)
    assert result.scatter.diagonal().mean() == pytest.approx(1e6, rel=0.1)
    assert result.eigenvalues[-1] > 0 and f"{10 * width} or more" in result.notes[0]
    flagged = result.score(rows).outlier
    assert flagged[:3].all() and flagged[3:].mean() < 0.02


@every_estimator
@every_rule
def test_any_finite_rows_give_finite_fields_and_scores(task, rule):
    pool = [0, 1, -1, 2, 5e-324, 1e-300, 1e-160, 1e9, 1e154, 1e200, 1.797e308, -1.797e308]
    for seed in range(60):
        random = np.random.default_rng(seed)
        width = int(random.choice([1, 2, 3, 17]))
        shape = int(random.integers(1, 7)), 2 * width + int(random.choice([2, 9])), width
        windows = random.choice(random.choice(pool, random.integers(1, 5)), shape)
        windows *= random.uniform(-1, 1, shape) if seed % 2 else 1
        extra = {"target": "a"} if task.name == "scatter" and width in (2, 3) else {}
        result, rows = fit(windows, replace(task, fusion=rule, **extra)), windows[0]
        json.dumps(result.to_dict(), allow_nan=False)
        assert np.isfinite(result.score(rows).distance).all(), seed
        assert np.isfinite(result.scorer.shares(rows)).all(), seed


@pytest.mark.parametrize("task", [Scatter(), Scatter(estimator="mest"), Curves()], ids=repr)
@pytest.mark.parametrize("parts", [2, 6])
def test_a_total_of_rounded_values_may_be_a_digit_off(task, parts):
    values = 100 + 10 * normal(10_000, parts)
    rows = np.column_stack([values, values.sum(axis=1)]).round(2)
    result = fit(rows, task, 1000)
    assert result.score(rows).outlier.mean() < 0.004
    rows[:, -1] += 0.2
    assert result.score(rows).outlier.all()


@pytest.mark.parametrize("task", [Scatter(), Curves()], ids=repr)
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_steps_that_are_exact_hide_no_departure(task, noise):
    setpoint = 10.0 * np.random.default_rng(0).integers(50, size=(10_000, 1))
    rows = setpoint + noise * normal(10_000, 3) * [0, 1, 1]
    assert fit(rows, task, 1000).score(rows + np.array([0, 5, 0])).outlier.all()
