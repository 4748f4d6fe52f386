"""Numbers that break other robust libraries, for curves and clusters."""

import json

import numpy as np
import pytest

from rfm_stream import Clusters, Curves, Result, SettingsError
from tests.tasks.shapes import distance, fused

CURVES = [Curves(), Curves(estimator="trimmed", trim=0.3)]
TASKS = [*CURVES, Clusters(1, trim=0.3)]
every_task = pytest.mark.parametrize("task", TASKS, ids=["reweighted", "trimmed", "clusters"])
every_curves = pytest.mark.parametrize("task", CURVES, ids=["reweighted", "trimmed"])
pytestmark = pytest.mark.filterwarnings("error")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def centre(result):
    json.dumps(result.to_dict(), allow_nan=False)
    return result.centres[0] if "centres" in result else result.mean


def spread(result):
    return result.radius if "radius" in result else np.sqrt(result.eigenvalues[0])


@every_task
def test_nine_equal_values_and_three_others(task):
    assert centre(fused(task, 9 * [2.5] + [3, 7, 40], 12)) == [2.5]


@every_task
@pytest.mark.parametrize("value", [0.0, 0.1, -3e200])
@pytest.mark.parametrize("width", [3, 120, 250])
def test_equal_rows_give_that_row_and_no_spread(task, value, width):
    rows = np.full((150, width), value)
    result = fused(task, rows, 30)
    assert (centre(result) == value).all()
    assert spread(result) == 0
    assert result.notes
    assert result.score([rows[0], rows[0] * 2 + 1]).outlier.tolist() == [False, True]


@every_task
def test_equal_windows_give_that_windows_result(task):
    window = normal(100, 4)
    one, many = fused(task, window, 100), fused(task, np.tile(window, (7, 1)), 100)
    assert np.array_equal(centre(one), centre(many))
    assert spread(one) == spread(many)


@every_task
def test_a_constant_column_leaves_the_others_as_they_are(task):
    rows = normal(3000, 4)
    rows[::10] += 9
    without, result = fused(task, rows, 300), fused(task, np.insert(rows, 1, 7.1, axis=1), 300)
    assert centre(result)[1] == 7.1
    assert np.delete(centre(result), 1) == pytest.approx(centre(without), abs=1e-12)
    assert spread(result) == pytest.approx(spread(without))
    if task.name == "curves":
        assert not result.covariance[1].any()
        assert "x2" in result.notes[0]


@every_task
def test_columns_that_copy_or_sum_others(task):
    rows = normal(20_000, 3)
    rows = np.column_stack([rows, rows[:, 0], rows.sum(axis=1)])
    result = fused(task, rows, 500)
    assert centre(result) == pytest.approx(0, abs=0.1)
    assert result.score(rows).outlier.mean() < 0.01
    if task.name == "curves":
        assert result.eigenvalues[3:] == pytest.approx(0, abs=1e-12)
        assert "rank 3" in result.notes[0]
        assert result.score([0, 0, 0, 0.1, 0]).outlier


@every_task
def test_most_rows_identical(task):
    rows = 5 + normal(2000, 3)
    rows[np.arange(2000) % 5 < 3] = 5
    assert centre(fused(task, rows, 200)) == pytest.approx(5, abs=0.05)


@every_task
@pytest.mark.parametrize(("rate", "flagged"), [(0.4, 0.1), (2, 0.01)])
def test_small_integers(task, rate, flagged):
    rows = np.random.default_rng(0).poisson(rate, (10_000, 6))
    result = fused(task, rows, 500)
    assert centre(result) == pytest.approx(rate, abs=0.3)
    assert spread(result) > 0.3
    assert result.score(rows).outlier.mean() < flagged  # sparse counts have a long, lumpy tail


@every_task
def test_a_sensor_stuck_in_some_windows(task):
    rows = normal(40, 200, 3)
    clean = fused(task, rows.reshape(-1, 3), 200)
    rows[9::10, :, 1] = 3.0
    result = fused(task, rows.reshape(-1, 3), 200)
    assert centre(result) == pytest.approx(centre(clean), abs=0.05)
    assert spread(result) == pytest.approx(spread(clean), rel=0.05)
    assert (result.newest["outlying"], result.newest["columns"][0]) == (True, "x2")


@pytest.mark.parametrize("width", [4, 120, 240])
def test_the_default_for_curves_takes_any_units_side_by_side(width):
    rows, scales = normal(1000, width).cumsum(axis=1), np.resize([1e-9, 1e9], width)
    rows[::10, 0] += 30
    plain, scaled = fused(Curves(), rows, 200), fused(Curves(), rows * scales, 200)
    assert scaled.mean / scales == pytest.approx(plain.mean)
    assert scaled.variance / scales**2 == pytest.approx(plain.variance)
    assert scaled.score(rows * scales).distance == pytest.approx(plain.score(rows).distance, 1e-4)


@pytest.mark.parametrize("task", TASKS[1:], ids=["trimmed", "clusters"])
def test_methods_with_a_euclidean_norm_say_when_units_silence_a_column(task):
    scales = np.array([1e-9, 1e9])
    result = fused(task, (3 + normal(5000, 2)) * scales, 500)
    assert centre(result) / scales == pytest.approx(3, abs=0.1)
    assert "comparable units" in result.notes[0]


@every_task
@pytest.mark.parametrize("width", [4, 240])
def test_the_largest_floats_are_outliers_like_any_other(task, width):
    rows = normal(600, width)
    rows[::50, 0], rows[1::50] = 1e3, -1e3
    ordinary = fused(task, rows, 200)
    rows[::50, 0], rows[1::50] = 1e308, -1e308
    result = fused(task, rows, 200)
    assert centre(result) == pytest.approx(centre(ordinary), abs=0.03)
    assert spread(result) == pytest.approx(spread(ordinary), rel=0.02)
    assert result.score(rows[:2]).outlier.all()


@every_task
@pytest.mark.parametrize("shape", [(60, 30), (30, 30), (400, 150), (20, 500)])
def test_few_rows_for_their_columns(task, shape):
    rows = normal(*shape)
    rows[:3] += 5
    result = fused(task, rows, shape[0])
    assert np.abs(centre(result)).mean() < 0.3
    assert np.flatnonzero(result.score(rows).outlier[:20]).tolist() == [0, 1, 2]


@every_task
def test_too_small_a_window_is_refused_with_the_size_needed(task):
    with pytest.raises(SettingsError, match=r"at least \d"):
        task.bind(("a",), 2)


def test_fewer_distinct_points_than_clusters():
    result = fused(Clusters(4), np.tile([[0.1, 2], [5, 5]], (300, 1)), 100)
    assert {tuple(point) for point in result.centres} == {(0.1, 2), (5, 5)}
    assert sorted(result.weights) == [0, 0, 0.5, 0.5]
    assert "only 2 of 4" in " ".join(result.notes)
    assert -1 not in result.score([[0.1, 2], [5, 5]]).cluster


@pytest.mark.parametrize("width", [1, 20])
def test_close_clusters_far_from_the_origin_in_float32(width):
    sides = np.arange(4000)[:, None] % 2
    rows = (100_000 + sides + 0.05 * normal(4000, width)).astype(np.float32)
    centres = np.sort(fused(Clusters(2), rows, 500).centres, axis=0)
    assert np.abs(centres - [[100_000], [100_001]]).max() < 0.01


@pytest.mark.parametrize("fusion", ["deepest", "reweighted"])
@every_curves
def test_duplicates_among_stored_estimates_count(task, fusion):
    rows = np.repeat([0.0, 0, 0, 10, 20], 10)
    assert fused(Curves(estimator=task.estimator, fusion=fusion), rows, 10).mean == [0]


def test_duplicates_among_stored_centres_count():
    rows = np.repeat([0.0, 0, 0, 10, 20], 10)
    assert fused(Clusters(1, fusion_trim=0.4), rows, 10).centres == [[0]]


def test_a_point_that_is_mostly_zero_is_not_taken_for_a_stuck_one():
    rows = normal(10_000, 10)
    rows[:, 0] = np.maximum(rows[:, 0] - 0.3, 0)
    assert distance(fused(Curves(), rows).covariance, np.cov(rows.T)) < 0.05


@pytest.mark.parametrize(
    "task",
    [*TASKS, Curves(fusion="deepest40"), Clusters(9, fusion_trim=0.3)],
    ids=["reweighted", "trimmed", "one cluster", "deepest40", "nine clusters"],
)
@pytest.mark.parametrize("width", [1, 17, 130, 210])
def test_extreme_values_at_every_width_give_finite_fields_that_survive_a_restore(task, width):
    random = np.random.default_rng(width)
    values = [0.0, 1.0, 5e-324, 1e-160, 1e150, 1e200, 1.79e308, -1.79e308]
    for _ in range(12):
        window = int(random.choice([12, 23, 110]))
        windows = random.choice(random.choice(values, 3), (5, random.choice([1, window]), width))
        windows = windows * random.uniform(random.choice([0.5, 1]), 1, (5, window, width))
        method = task.bind(tuple(map(str, range(width))), window)
        whole, restored = method.fuser(3), method.fuser(3)
        whole.extend(method.estimate(windows[:4]))
        singles = np.vstack([method.estimate(each[None]) for each in windows])
        restored.restore(singles[1:4], 4, whole.memory())
        texts = set()
        for fuser in (whole, restored):
            fuser.extend(singles[4:])
            texts.add(json.dumps(Result(fuser.fields()).to_dict(), allow_nan=False))
        assert len(texts) == 1
