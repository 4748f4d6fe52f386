"""The contract of tasks/base.py, for the location and scatter tasks."""

from dataclasses import replace

import numpy as np
import pytest

from rfm_stream import Location, Result, Scatter, SettingsError
from tests.tasks.centred_tools import estimate, every_estimator, every_rule, normal


def mixed_windows(count, rows=60, width=3):
    windows = normal(count, rows, width)
    windows[::7] += 9
    windows[1::5, :, 1] = 4
    windows[2::5, ::4] = 0.1 * windows[2::5, ::4] + 5
    windows[3::11] = windows[3::11].round()
    return windows


@every_estimator
@pytest.mark.parametrize("width", [3, 20])
def test_an_estimate_depends_on_its_window_alone(task, width):
    windows = mixed_windows(15, 80, width)
    before = windows.copy()
    method, together = estimate(task, windows)
    alone = np.vstack([method.estimate(window) for window in windows[::-1, None]])[::-1]
    assert alone.tobytes() == together.tobytes()
    assert together.shape == (15, method.size) and np.array_equal(windows, before)
    assert method.estimate(windows[:0]).shape == (0, method.size)


@every_rule
@pytest.mark.parametrize("kind", [Scatter, Location])
def test_fields_depend_on_neither_batches_nor_restores(kind, rule):
    method, estimates = estimate(kind(fusion=rule), mixed_windows(90))
    estimates[78:, 0] += 3
    steady, batched = method.fuser(40), method.fuser(40)
    for start, end in [(0, 1), (1, 30), (30, 77), (77, 90)]:
        restored = method.fuser(40)
        restored.restore(estimates[:start][-40:], start, steady.memory())
        for one in estimates[start:end, None]:
            steady.extend(one)
            fields = steady.fields()
        for fuser in (batched, restored):
            fuser.extend(estimates[start:end])
            assert Result(fuser.fields()) == Result(fields)
    assert fields["shift"]["since"] <= 79


@every_estimator
def test_a_result_is_the_callers_to_keep(task):
    method, estimates = estimate(task, mixed_windows(20))
    fuser = method.fuser(3)
    fuser.extend(estimates[:3])
    result = Result(fuser.fields())
    before = result.to_dict()
    fuser.extend(estimates[3:])
    fuser.fields()
    assert result.to_dict() == before
    assert sum(np.size(value) for value in result.fields.values()) <= method.result_size


def test_a_stored_window_of_100_rows_takes_under_a_kilobyte():
    method, estimates = estimate(Scatter(), normal(300, 100, 5))
    fuser = method.fuser(100)
    for one in estimates[:, None]:
        fuser.extend(one)
    assert fuser.nbytes < 100 * 800
    assert method.fuser(10**6).nbytes == 0


def test_the_stored_layout_stays_as_released():
    window = np.array([[[0.0, 0], [2, 0], [0, 4], [2, 4], [1, 1.5], [1, 2.5]]])
    location, scatter = estimate(Location(), window)[1][0], estimate(Scatter(), window)[1][0]
    assert location[[0, 1, 4]].tolist() == [1, 2, 0]
    assert location[5:].tolist() == window.ravel().tolist()
    assert sorted(scatter[6:].reshape(-1, 2).tolist()) == sorted(window[0].tolist())
    assert scatter[[0, 1, 3, 5]] == pytest.approx([1, 2, 0, 0])
    assert scatter[4] / scatter[2] == pytest.approx(16.5 / 4)


@every_estimator
def test_unknown_names_are_refused_with_the_choices(task):
    with pytest.raises(SettingsError, match=task.estimator):
        replace(task, estimator="mean")
    with pytest.raises(SettingsError, match="reweighted, deepest, deepest40"):
        replace(task, fusion="mean")
