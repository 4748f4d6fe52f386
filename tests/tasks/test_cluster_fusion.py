"""Clusters against bad windows and lasting shifts, of any shape, and with given centres."""

import json

import numpy as np
import pytest

from benchmarks.accuracy.errors import matching_error
from benchmarks.accuracy.models import unequal_ellipses
from rfm_stream import Clusters, Fusion, Result, SettingsError
from rfm_stream.tasks.clustering.method import ClustersMethod

CENTRES = np.array([[0, 0], [0, 10], [9.6, -0.9]])
each_shape = pytest.mark.parametrize("shape", ["spherical", "elliptical"])


def windows_of(count, rows=300, weights=None, seed=0):
    random = np.random.default_rng(seed)
    labels = random.choice(3, (count, rows), p=weights)
    return CENTRES[labels] + random.normal(size=(count, rows, 2))


def fused(task, windows, store=1000):
    fusion = Fusion(task, windows.shape[1], store)
    fusion.update(windows.reshape(-1, windows.shape[2]))
    return fusion.result()


def worst_error(centres, truth):
    return np.linalg.norm(centres[:, None] - truth, axis=2).min(axis=0).max()


@each_shape
@pytest.mark.parametrize("bad", [np.s_[:12], np.s_[10:22], np.s_[18:]], ids=str)
@pytest.mark.parametrize("moved_by", [2, 60])
def test_40_percent_of_bad_windows_move_no_centre(shape, bad, moved_by):
    windows = windows_of(30)
    windows[bad] += moved_by
    assert worst_error(fused(Clusters(shape=shape), windows).centres, CENTRES) < 0.2


def test_the_papers_rule_resists_only_its_trim():
    windows = windows_of(30)
    windows[10:15] += 60
    assert worst_error(fused(Clusters(fusion="trimmed"), windows).centres, CENTRES) > 3
    result = fused(Clusters(fusion="trimmed", fusion_trim=0.2), windows)
    assert worst_error(result.centres, CENTRES) < 0.2


@pytest.mark.parametrize(("after", "followed"), [(19, False), (20, True), (21, True)])
def test_after_a_shift_the_centres_are_the_old_ones_or_the_new(after, followed):
    windows = windows_of(20 + after)
    windows[20:] += 3
    result = fused(Clusters(), windows)
    assert worst_error(result.centres, CENTRES + 3 * followed) < 0.2
    assert (result.shift is None) == followed
    assert [(change["what"], change["window"]) for change in result.changes] == [("centres", 20)]


def test_the_work_of_fusing_grows_in_step_with_the_windows(monkeypatch):
    refitted = []
    fuse_centres = ClustersMethod.fuse_centres

    def counting(method, estimates, last):
        refitted.append(len(estimates))
        return fuse_centres(method, estimates, last)

    monkeypatch.setattr(ClustersMethod, "fuse_centres", counting)
    fused(Clusters(), windows_of(200, 40), 200)
    for_few = sum(refitted)
    refitted.clear()
    fused(Clusters(), windows_of(2000, 40), 2000)
    assert sum(refitted) < 13 * for_few


def test_unequal_ellipses_are_told_apart():
    rows, labels = unequal_ellipses(np.random.default_rng(0), 4000)
    result = fused(Clusters(shape="elliptical"), rows.reshape(4, 1000, 2))
    saved = Result.from_dict(json.loads(json.dumps(result.to_dict())))
    assert matching_error(labels, saved.score(rows).cluster) < 0.065
    assert sorted(result.weights) == pytest.approx([0.2, 0.4, 0.4], abs=0.05)
    assert saved.score(rows).outlier[labels >= 0].mean() < 0.005


def test_long_clusters_side_by_side_in_any_units():
    rows = np.random.default_rng(0).normal(size=(3000, 2)) * [20, 1]
    rows[::3, 1] += 8
    for matrix in (np.eye(2), [[1, 1], [-1, 1]], np.diag([1e-6, 1e6])):
        moved = rows @ matrix
        result = fused(Clusters(2, shape="elliptical", trim=0.01), moved.reshape(3, 1000, 2))
        assert matching_error(np.arange(3000) % 3 == 0, result.score(moved).cluster) < 0.02


def test_elliptical_clusters_take_missing_cells():
    rows, _ = unequal_ellipses(np.random.default_rng(0), 6000)
    complete = fused(Clusters(shape="elliptical"), rows.reshape(6, 1000, 2))
    gapped = rows.copy()
    gapped[::10, 1] = np.nan
    gapped[5000:, 0] = np.nan
    result = fused(Clusters(shape="elliptical", missing="keep"), gapped[:5000].reshape(5, 1000, 2))
    assert worst_error(result.centres, complete.centres) < 1
    assert result.impute([[-14, np.nan]])[0, 1] == pytest.approx(-4, abs=1.5)
    assert result.score([[np.nan, 90], [8, np.nan]]).outlier.tolist() == [True, False]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: 0 * rows,
        lambda rows: rows.round(-1),
        lambda rows: rows * [1e300, 1e-300],
        lambda rows: np.where(rows > 11, 1.7e308, rows),
        lambda rows: rows[..., [0, 0]],
        lambda rows: rows[..., :1],
        lambda rows: rows * [1, np.nan],
    ],
    ids=["zero", "coarse", "scales", "huge", "copy", "one column", "absent"],
)
def test_awkward_rows_give_finite_ellipses(spoil):
    windows = spoil(windows_of(3, 100))
    result = fused(Clusters(shape="elliptical", missing="keep"), windows)
    json.dumps(result.to_dict(), allow_nan=False)
    assert np.isfinite(result.score(windows[0]).distance).all()


@each_shape
def test_given_centres_number_every_pump_alike(shape):
    task = Clusters(shape=shape, centres={"hot": [8, 0], "idle": [1, 1], "full": [0, 8]})
    for seed, weights in enumerate([[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]]):
        result = fused(task, windows_of(5, weights=weights, seed=seed))
        assert result.centres == pytest.approx(CENTRES[[2, 0, 1]], abs=0.3)
        assert list(result.to_frame().index) == result.names == ["hot", "idle", "full"]


def test_given_centres_choose_among_equally_good_solutions():
    corners = np.array([[0, 0], [0, 10], [10, 0], [10, 10]])
    windows = corners[np.arange(2000) % 4] + np.random.default_rng(0).normal(size=(2000, 2))
    for given in ([[0, 5], [10, 5]], [[5, 0], [5, 10]]):
        result = fused(Clusters(centres=given, trim=0), windows.reshape(5, 400, 2))
        assert result.centres == pytest.approx(np.array(given), abs=0.3)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"shape": "square"}, "--shape"),
        ({"fusion": "deepest"}, "--fusion"),
        ({"centres": ["a=1,2", "a=3,4"]}, "twice"),
        ({"centres": ["a=1 2"]}, "NAME=VALUE"),
        ({"centres": ["a=1,nan"]}, "finite"),
        ({"centres": ["a=1,2"], "k": 3}, "--clusters is 3"),
        ({"centres": ["a=1,2 b=3,4"]}, "NAME=VALUE"),
        ({"centres": ["a=1,2,3"]}, "3 values for 'a'"),
        ({"shape": "elliptical", "k": 20}, "at least 135"),
    ],
)
def test_wrong_settings_name_their_cause(wrong, cause):
    with pytest.raises(SettingsError, match=cause):
        Clusters(**wrong).bind(("x", "y"), 100)


@pytest.mark.parametrize("seed", range(4))
def test_an_absent_mode_takes_no_name_from_the_others(seed):
    windows = np.random.default_rng(seed).normal(size=(10, 500, 2))
    windows[:, ::2, 0] += 10
    task = Clusters(centres=["idle=0,0; full=10,0; hot=20,0"])
    result = fused(task, windows)
    assert result.centres[:2] == pytest.approx(np.array([[0, 0], [10, 0]]), abs=1)
    assert any("given for hot" in note for note in result.notes)


@each_shape
def test_clusters_that_widen_are_a_change(shape):
    windows = windows_of(60)
    windows[40:] += np.random.default_rng(1).normal(size=(20, 300, 2))
    (change,) = fused(Clusters(shape=shape), windows).changes
    assert (change["what"], change["window"]) == ("scatter", 40)
