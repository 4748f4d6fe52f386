"""Has the baseline changed, when, and in which columns?"""

import numpy as np
import pytest
from scipy.signal import lfilter

from rfm_stream import Clusters, Curves, Fusion, Location, Result, Scatter

TASKS = [Scatter(), Location(), Curves()]
each_task = pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def changes_in(windows, task, store=1000):
    fusion = Fusion(task, windows.shape[1], store)
    fusion.update(windows.reshape(-1, windows.shape[2]))
    return fusion.changes


def two_changes():
    windows = normal(150, 100, 2)
    windows[50:, :, 1] += 2
    windows[100:, :, 0] -= 2
    return windows


@each_task
@pytest.mark.parametrize("what", ["location", "scatter"])
def test_a_small_change_in_one_of_20_columns_is_found_and_dated(task, what):
    windows = normal(60, 1000, 20)
    if what == "location":
        windows[45:, :, 3] += 0.25
    else:
        windows[45:, :, 3] *= np.sqrt(2)
    windows[:, ::5] += 50

    (change,) = changes_in(windows, task)
    assert (change["what"], change["columns"]) == (what, ["x4"])
    assert abs(change["window"] - 45) <= 2
    assert change["found_at"] < 55


@each_task
@pytest.mark.parametrize("bad", ["none", "scattered", "bursts"])
def test_bad_windows_are_no_change(task, bad):
    windows = normal(2000, 100, 4)
    if bad == "scattered":
        windows[np.random.default_rng(1).random(2000) < 0.1] += 5
    elif bad == "bursts":
        windows[np.arange(2000) % 50 >= 45] += 5
    assert changes_in(windows, task) == []


def test_windows_that_resemble_their_neighbours_are_no_change():
    rows = lfilter([1], [1, -0.99], normal(200_000, 3), axis=0)
    assert changes_in(rows.reshape(2000, 100, 3), Scatter()) == []


def test_a_median_that_hops_between_two_counts_is_no_change():
    windows = np.random.default_rng(0).poisson(0.7, (2000, 200, 5)).astype(float)
    assert changes_in(windows, Location()) == []


def test_a_drift_that_no_one_of_many_columns_shows():
    windows = normal(60, 500, 200)
    windows[40:] += 0.04 * np.sign(normal(200, seed=1))
    (change,) = changes_in(windows, Location())
    assert (change["what"], change["window"]) == ("location", pytest.approx(40, abs=2))


def test_a_slow_drift_is_found_once_it_has_gone_far_enough():
    windows = normal(600, 100, 3)
    windows[200:, :, 2] += np.linspace(0, 0.5, 400)[:, None]
    first = changes_in(windows, Scatter())[0]
    assert first["columns"] == ["x3"]
    assert 200 <= first["window"] <= first["found_at"] < 500


def test_a_long_incident_is_one_change_there_and_one_back():
    windows = normal(100, 100, 2)
    windows[40:60] += 3
    assert [change["window"] for change in changes_in(windows, Scatter())] == [40, 60]


@pytest.mark.parametrize("store", [24, 40, 1000])
@pytest.mark.parametrize(
    "task",
    [Location(), Scatter(missing="keep"), Clusters(2), Clusters(2, missing="keep")],
    ids=["location", "gapped scatter", "clusters", "gapped clusters"],
)
def test_neither_batches_nor_restores_change_what_is_found(task, store):
    windows = two_changes()
    if task.name == "clusters":
        windows[:, ::2] += 10
    if task.missing == "keep":
        windows[::7, :, 0] = np.nan
    method = task.bind(("a", "b"), 100)
    estimates = method.estimate(windows)
    at_once = method.fuser(store)
    wanted = at_once.extend(estimates)

    found = []
    fuser = method.fuser(store)
    for end in range(3, 151, 3):
        found += fuser.extend(estimates[end - 3 : end])
        memory = fuser.memory()
        fuser = method.fuser(store)
        fuser.restore(estimates[:end][-store:], end, memory)

    assert found == wanted == fuser.fields()["changes"]
    assert wanted[0]["window"] == 50


def test_a_job_from_before_changes_were_tracked_knows_them_and_repeats_none():
    method = Scatter().bind(("a", "b"), 100)
    estimates = method.estimate(two_changes())
    fuser = method.fuser(1000)
    fuser.restore(estimates[:80], 80, memory=b"")
    assert [change["window"] for change in fuser.extend(estimates[80:])] == [100]
    assert [change["window"] for change in fuser.fields()["changes"]] == [50, 100]


def test_a_result_keeps_a_change_when_its_shift_has_ended():
    fusion = Fusion(Scatter(), 100)
    fusion.update(two_changes()[50:].reshape(-1, 2))
    fusion.update(two_changes()[100:].reshape(-1, 2) + normal(5000, 2, seed=1) / 100)
    result = Result.from_dict(fusion.result().to_dict())
    assert result.shift is None
    assert [(change["window"], change["columns"]) for change in result.changes] == [(50, ["x1"])]


def test_two_things_that_change_at_once_are_both_told():
    windows = normal(80, 200, 3)
    windows[60:, :, 1] *= 3
    windows[60:, :, 2] += 1
    found = {change["what"]: change["columns"] for change in changes_in(windows, Scatter())}
    assert found == {"location": ["x3"], "scatter": ["x2"]}


@pytest.mark.parametrize("task", [Scatter(missing="keep"), Clusters(1, missing="keep")], ids=repr)
def test_a_column_that_first_appears_has_not_changed(task):
    windows = normal(90, 200, 3) + 50
    windows[:60, :, 2] = np.nan
    assert [change for change in changes_in(windows, task) if change["columns"]] == []
