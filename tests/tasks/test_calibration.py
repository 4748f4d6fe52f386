import numpy as np
import pytest

from rfm_stream import Clusters, Curves, Location, Result, Scatter, SettingsError
from rfm_stream.scoring.threshold.calibration import calibrate, grid_step, sample_positions
from tests.tasks.centred_tools import every_estimator, fit, normal


@every_estimator
@pytest.mark.parametrize("width", [1, 5])
def test_few_clean_rows_are_flagged_and_nearly_all_outliers(task, width):
    rows, fresh = normal(50_000, width), normal(100_000, width, seed=1)
    assert 0.0003 <= fit(rows, task, 1000).score(fresh).outlier.mean() <= 0.003
    outlying = np.random.default_rng(2).random(len(rows)) < 0.2
    rows[outlying, 0] += 8
    flagged = fit(rows, task, 1000).score(rows).outlier
    assert flagged[outlying].mean() >= 0.95
    assert flagged[~outlying].mean() <= 0.003


@pytest.mark.parametrize("sensitivity", [0.05, 0.01, 0.001])
@pytest.mark.parametrize("freedom", [6, 1e6])
def test_sensitivity_is_the_share_of_clean_rows_flagged(sensitivity, freedom):
    spread = np.sqrt(np.random.default_rng(1).chisquare(freedom, (200_000, 1)) / freedom)
    rows = normal(200_000, 4) / spread
    flagged = fit(rows, Scatter(sensitivity=sensitivity), 500).score(rows).outlier.mean()
    assert sensitivity / 2 < flagged < sensitivity * 2


@pytest.mark.parametrize("task", [Scatter(), Location(), Clusters(1)], ids=lambda task: task.name)
@pytest.mark.parametrize("width", [2, 5])
def test_small_counts_are_not_outliers_but_large_ones_are(task, width):
    rows = np.random.default_rng(0).poisson(0.4, (50_000, width)).astype(float)
    assert fit(rows, task, 1000).score(rows).outlier.mean() < 0.003
    rows[::11, 0] += 8
    assert fit(rows, task, 1000).score(rows[::11]).outlier.all()


def test_the_grid_step_counts_only_coarse_columns():
    smooth = normal(500, 4)
    rows = np.column_stack([smooth[:, 0], smooth[:, 1].round(), (smooth[:, 2] > 1) * 9999.0])
    assert grid_step(smooth, np.ones(4)) == 0
    assert grid_step(rows, np.array([1, 0.5, 1])) == pytest.approx(np.sqrt(2**2 / 3))


def test_location_allows_for_correlated_columns():
    rows = normal(100_000, 5) * 0.4 + normal(100_000, 1, seed=1)
    assert 0.0003 <= fit(rows, Location(), 1000).score(rows).outlier.mean() <= 0.003


def test_slow_drift_is_no_alarm_but_a_burst_is():
    rows = normal(100, 200, 3)
    rows[:30, :, 0] += np.linspace(-8, 0, 30)[:, None]
    rows[60:70, :, 1] += 10
    flagged = fit(rows).score(rows.reshape(-1, 3)).outlier.reshape(100, 200)
    assert flagged[60:70].all()
    assert np.delete(flagged, range(60, 70), axis=0).mean() < 0.01


def test_theory_stands_until_the_sample_contradicts_it():
    distances = 2 * np.linalg.norm(normal(4000, 5), axis=1)
    assert calibrate(distances[:0], 5, 0.001, 4.53) == 4.53
    assert calibrate(distances[:12] * 0.55, 5, 0.001, 4.53) == pytest.approx(4.53)
    assert calibrate(distances, 5, 0.001, 4.53) == pytest.approx(9.06, rel=0.05)
    assert calibrate(np.zeros(500), 5, 0.001, 4.53) == pytest.approx(4.53)


@pytest.mark.parametrize("window", [1, 5, 12, 100, 1000])
def test_sampled_rows_are_distinct_rows_of_the_window(window):
    positions = sample_positions(window).tolist()
    assert positions == sorted(set(positions) & set(range(window)))


@pytest.mark.parametrize("sensitivity", [0, 0.5, -1, 99.9, float("nan"), "high"])
def test_a_wrong_sensitivity_is_refused(sensitivity):
    with pytest.raises(SettingsError, match=r"try 0\.001"):
        Scatter(sensitivity=sensitivity)


def test_few_distances_in_many_columns_can_raise_the_threshold():
    distances = np.linalg.norm(normal(200, 100), axis=1)
    limit = calibrate(distances.copy(), 100, 0.001)
    assert calibrate(distances * 1.15, 100, 0.001, expected=limit) > 1.1 * limit
    assert calibrate(distances / 1.05, 100, 0.001, expected=limit) == pytest.approx(limit)


def _idle(share):
    return lambda random, size: random.exponential(size=size) * (random.random(size) > share)


@pytest.mark.parametrize("task", [Scatter(), Location(), Curves()], ids=lambda task: task.name)
@pytest.mark.parametrize(
    "column",
    [
        _idle(0.3),
        _idle(0.45),
        lambda random, size: np.minimum(random.normal(size=size), 0.3),
        lambda random, size: random.negative_binomial(0.5, 0.05, size),
    ],
    ids=["idle 30%", "idle 45%", "saturated", "skewed counts"],
)
def test_an_odd_column_hides_no_outliers_in_the_others(task, column):
    rows = normal(30_000, 3)
    rows[:, 0] = column(np.random.default_rng(1), len(rows))
    result = fit(rows, task, 1000)
    assert result.score(rows).outlier.mean() < 0.03
    assert result.score(rows + np.array([0, 9, 0])).outlier.mean() > 0.95


def test_windows_that_broke_down_do_not_widen_the_spread():
    rows, direction = normal(40_000, 20), normal(20, seed=1)
    outlying = np.random.default_rng(2).random(len(rows)) < 0.2
    rows[outlying] = rows[outlying] / 10 + 8 * direction / np.linalg.norm(direction)
    result = fit(rows, Scatter(), 200)
    assert result.used < 200 and result.score(rows[outlying]).outlier.all()


@every_estimator
def test_an_abrupt_incident_is_no_drift(task):
    windows = normal(50, 1000, 3)
    windows[40:, :, 0] += 3
    assert fit(windows, task).score([[5.5, 0, 0], [0, 5.5, 0]]).outlier.all()


@pytest.mark.parametrize("estimator", Location.estimators)
@pytest.mark.parametrize("kind", ["counts", "flags", "rounded"])
def test_a_median_that_hops_between_steps_is_not_outlying(estimator, kind):
    random, shape = np.random.default_rng(0), (300, 200, 1)
    windows = {
        "counts": random.poisson(2.67, shape),
        "flags": random.integers(2, size=shape),
        "rounded": np.round(0.75 * random.normal(size=shape)),
    }[kind]
    assert fit(windows.astype(float), Location(estimator=estimator)).used >= 297


def test_a_stretch_is_for_scoring_and_leaves_the_scale_as_it_was():
    rows = normal(30_000, 3)
    rows[:, 0] = np.random.default_rng(1).lognormal(0, 1.2, len(rows))
    result = fit(rows, Location(), 1000)
    assert result.scale[0] == pytest.approx(fit(rows[:, :1], Location(), 1000).scale[0])
    assert result.stretch[0] > 1.3 and result.stretch[1:].tolist() == [1, 1]
    saved = Result.from_dict(result.to_dict())
    assert saved.score(rows).distance.tolist() == result.score(rows).distance.tolist()


def test_the_lumps_of_rare_counts_do_not_pass_for_a_long_tail():
    assert fit(np.random.default_rng(0).poisson(0.3, (40, 500, 3)).astype(float)).threshold < 8
