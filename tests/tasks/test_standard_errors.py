import numpy as np
import pytest
from scipy.signal import lfilter

from rfm_stream import Clusters, Curves, Fusion, Location, Result, Scatter
from rfm_stream.fusion.uncertainty import standard_errors

CENTRES = np.array([[0.0, 0, 0], [12, 0, 0]])


def fused(task, rows, window=100):
    fusion = Fusion(task, window, workers=1)
    fusion.update(rows)
    return fusion.result()


def series(random, count, width, memory):
    return lfilter([1], [1, -memory], random.normal(size=(count + 200, width)), axis=0)[200:]


@pytest.mark.parametrize(
    ("windows", "memory"), [(2, 0), (5, 0), (20, 0), (200, 0), (50, 0.5), (200, 0.8)]
)
def test_an_interval_of_a_mean_covers_95_percent(windows, memory):
    values = series(np.random.default_rng(0), windows, 4000, memory)
    means = values.mean(axis=0)
    assert 0.93 < np.mean(np.abs(means) < 1.96 * standard_errors(values, means)) < 0.97


@pytest.mark.parametrize("memory", [0, 0.8])
def test_every_fused_field_is_covered(memory):
    random = np.random.default_rng(0)
    covered = {}
    for _ in range(60):
        rows = series(random, 3000, 3, memory) * np.sqrt(1 - memory**2)
        related = rows.copy()
        related[:, 0] += 1 + rows[:, 1:] @ [1, 2]
        regression = fused(Scatter(target="x1"), related)
        clusters = fused(Clusters(centres=CENTRES), rows + CENTRES[np.arange(3000) % 2])
        for result, name, truth in [
            (fused(Location(), rows), "location", 0),
            (fused(Curves(), rows), "mean", 0),
            (regression, "coefficients", [1, 2]),
            (regression, "intercept", 1),
            (clusters, "centres", CENTRES),
        ]:
            is_inside = np.abs(result[name] - np.array(truth)) < 1.96 * result.standard_errors[name]
            covered.setdefault(name, []).append(is_inside)
    for name, verdicts in covered.items():
        assert 0.88 < np.mean(verdicts) < 0.995, name


def test_bad_windows_do_not_widen_the_errors_and_the_deepest_window_has_larger_ones():
    rows = np.random.default_rng(0).normal(size=(20_000, 4))
    rows[:4000] += 100
    errors = fused(Location(), rows).standard_errors["location"]
    assert errors == pytest.approx(np.full(4, 1.25 / np.sqrt(16_000)), rel=0.25)
    assert fused(Location(fusion="deepest"), rows).standard_errors["location"].sum() > errors.sum()


def test_one_window_has_none_and_saved_ones_come_back_as_arrays():
    rows = np.random.default_rng(0).normal(size=(300, 2))
    assert fused(Scatter(), rows, 300).standard_errors == {}
    result = fused(Scatter(target="x1"), rows)
    saved = Result.from_dict(result.to_dict()).standard_errors
    assert saved["location"].tolist() == result.standard_errors["location"].tolist()
    assert isinstance(saved["intercept"], float)
