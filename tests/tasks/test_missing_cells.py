"""The checks that every estimator passes with missing cells."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rfm_stream import Result, SettingsError
from tests.tasks.test_every_estimator import (
    CENTRES,
    COLUMNS,
    STORE,
    WINDOW,
    breakdown_point,
    drawn,
    every_estimator,
    every_rule,
    plain,
    powers,
    size,
)


def holed(windows, share, seed=1):
    """No row loses all of its cells, since such a row never reaches a window."""
    gaps = np.random.default_rng(seed).random(windows.shape) < share
    return np.where(gaps & ~gaps.all(axis=-1, keepdims=True), np.nan, windows)


def kept(task, windows):
    names = COLUMNS if windows.shape[2] == 3 else tuple(f"v{j}" for j in range(windows.shape[2]))
    method = replace(task, missing="keep").bind(names, windows.shape[1])
    fuser = method.fuser(len(windows))
    fuser.extend(method.estimate(windows))
    return Result({"format": 1, "task": task.name, "columns": list(names), **fuser.fields()})


def centre(result):
    return np.sort(next(result[name] for name in CENTRES if name in result).reshape(-1, 3), axis=0)


@every_estimator
def test_missing_is_reject_or_keep(task):
    with pytest.raises(SettingsError, match="'reject' or 'keep'"):
        replace(task, missing="drop")


@every_rule
def test_complete_windows_give_the_same_bits_kept_or_not(task):
    windows = drawn(task, 6)
    windows[:, :5] += 40
    method = task.bind(COLUMNS, WINDOW)
    fuser = method.fuser(6)
    fuser.extend(method.estimate(windows))
    fields, result = fuser.fields(), kept(task, windows)
    assert plain({name: result[name] for name in fields}) == plain(fields)
    assert result.completeness.tolist() == [1, 1, 1]


@every_rule
def test_the_result_is_near_that_of_the_complete_rows(task):
    windows = drawn(task, 20)
    whole, result = kept(task, windows), kept(task, holed(windows, 0.25))
    assert centre(result) == pytest.approx(centre(whole), abs=0.3)
    if task.name != "clusters":
        assert size(result) == pytest.approx(size(whole), rel=0.1)
    assert result.completeness == pytest.approx(0.765, abs=0.025)
    assert np.count_nonzero(result.thresholds <= result.threshold) == 3


@every_estimator
def test_the_result_shifts_and_scales_with_the_rows(task):
    windows, shift, scale = holed(drawn(task, 5), 0.2), np.array([5, -300, 1e4]), 7e3
    before, after = kept(task, windows), kept(task, windows * scale + shift)
    for name, power in powers(before):
        undone = (after[name] - shift * (name in CENTRES)) / scale**power
        assert undone == pytest.approx(before[name], abs=1e-4), name


@every_estimator
def test_an_estimate_depends_on_its_window_alone(task):
    windows = holed(drawn(task, 5), 0.2)
    windows[1], windows[2, :, 0], windows[3, :50] = 7.0, np.nan, 1e308
    untouched, method = windows.copy(), replace(task, missing="keep").bind(COLUMNS, WINDOW)
    alone = [method.estimate(window[None]) for window in windows[::-1]][::-1]
    assert method.estimate(windows).tobytes() == np.vstack(alone).tobytes()
    assert np.array_equal(windows, untouched, equal_nan=True)


@every_estimator
@pytest.mark.parametrize("far", [1e3, 1.7e308])
@pytest.mark.parametrize("form", ["point", "cloud", "one column"])
def test_bad_rows_are_resisted(task, far, form):
    """Not quite up to the breakdown point: by chance, more of the cells that are left are bad."""
    clean = drawn(task, 1)
    random, spoiled = np.random.default_rng(1), clean.copy()
    bad = random.permutation(WINDOW)[: int(0.75 * breakdown_point(task) * WINDOW)]
    columns = [1] if form == "one column" else [0, 1, 2]
    spread = random.uniform(-1, 1, (len(bad), len(columns))) if form == "cloud" else 1
    spoiled[0][np.ix_(bad, columns)] = far * spread
    assert size(kept(task, holed(spoiled, 0.15))) < 3 * size(kept(task, clean))


@every_rule
def test_fields_do_not_depend_on_batches_on_asking_or_on_a_restore(task):
    windows = holed(drawn(task, 36), 0.1)
    windows[:3, :, 0] = windows[9:33, :, 2] = np.nan
    method = replace(task, missing="keep").bind(COLUMNS, WINDOW)
    estimates = method.estimate(windows)
    whole, single = method.fuser(STORE), method.fuser(STORE)
    whole.extend(estimates)
    for done, estimate in enumerate(estimates, 1):
        single.extend(estimate[None])
        if done in (1, 13, 31):
            restored = method.fuser(STORE)
            restored.restore(estimates[:done][-STORE:].copy(), done, single.memory())
            assert plain(restored.fields()) == plain(single.fields())
            restored.extend(estimates[done:])
            assert plain(restored.fields()) == plain(whole.fields())
    assert plain(single.fields()) == plain(whole.fields())


@every_rule
def test_any_cells_give_finite_fields_and_scores(task):
    random = np.random.default_rng(2)
    values = [0.0, 1.0, -1.0, 5e-324, 1e-300, 1e-160, 1e150, 1e200, 1.79e308, -1.79e308]
    for _ in range(15):
        pool = random.choice(values, random.integers(1, 5))
        windows = random.choice(pool, (random.integers(1, 5), random.choice([1, 40]), 3))
        windows = windows * random.uniform(random.choice([0.5, 1]), 1, (len(windows), 40, 3))
        shares = random.choice([0, 0.2, 0.8, 0.95, 1], (len(windows), 1, 3))
        result = kept(task, holed(windows, shares))
        read = Result.from_dict(json.loads(plain(result.fields)))
        rows = holed(random.choice(values, (20, 3)), 0.3)
        assert np.isfinite(result.score(rows).distance).all()
        assert np.array_equal(read.score(rows).distance, result.score(rows).distance)
        assert np.isfinite(result.scorer.shares(rows)).all()
        assert np.isfinite(result.impute(rows, bad=True)[:, result.completeness > 0]).all()


@every_estimator
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_sensitivity_is_the_share_of_clean_rows_flagged_whatever_their_cells(task, share):
    random = np.random.default_rng(3)
    groups = random.integers(getattr(task, "k", 1), size=(90_000, 1))
    rows = holed(random.normal(size=(90_000, 3)) + 30 * groups, share)
    result = kept(replace(task, sensitivity=0.01), rows[:15_000].reshape(-1, 500, 3))
    flagged, cells = result.score(rows[15_000:]).outlier, (~np.isnan(rows[15_000:])).sum(axis=1)
    least = 0.003 if getattr(task, "estimator", "") == "trimmed" else 0.005  # it errs on that side
    for count in (1, 2, 3):
        assert least < flagged[cells == count].mean() < 0.02


@every_estimator
@pytest.mark.parametrize("lacking", [slice(0, 16), slice(4, 20), slice(5, 9)])
def test_a_column_has_its_baseline_from_the_windows_that_have_it(task, lacking):
    windows = drawn(task, 20) + np.array([0, 0, 500])
    whole, gone = kept(task, windows), windows.copy()
    gone[lacking, :, 2] = np.nan
    result = kept(task, gone)
    assert centre(result) == pytest.approx(centre(whole), abs=0.4)
    assert result.used >= 18 and result.shift is None
    assert result.completeness[2] == pytest.approx(1 - np.isnan(gone[..., 2]).mean())
    assert result.score(windows.reshape(-1, 3)).outlier.mean() < 0.01


@every_estimator
def test_a_column_that_is_gone_for_good_spoils_nothing(task):
    windows = drawn(task, 10)
    rows = windows[0].copy()
    windows[:, :, 0] = np.nan
    result = kept(task, windows)
    assert result.completeness.tolist() == [0, 1, 1]
    assert result.notes == ["no baseline, since no stored window has them: a"]
    assert result.score(rows + np.array([1e6, 0, 0])).outlier.mean() < 0.02
    assert result.score(windows[0] + [0, 0, 60]).outlier.all()


@every_estimator
def test_a_bad_cell_is_named_and_replaced(task):
    windows = drawn(task, 10)
    result, rows = kept(task, holed(windows, 0.1)), windows[0] + [0, 100, 0]
    bad = result.bad_cells(rows)
    assert bad[:, 1].all() and bad[:, [0, 2]].mean() < 0.05
    assert np.array_equal(result.impute(rows), rows)
    assert np.abs(result.impute(rows, bad=True) - windows[0]).mean() < 0.6
    assert np.abs(result.impute(rows * [1, np.nan, 1]) - windows[0]).mean() < 0.6
