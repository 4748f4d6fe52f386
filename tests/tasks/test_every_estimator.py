"""One set of checks for every estimator of every task. A new one is found by the registry."""

import json
import re
from dataclasses import fields, replace

import numpy as np
import pytest

from rfm_stream import Fusion, Result
from rfm_stream.fusion.rules import RULES
from rfm_stream.tasks.registry import TASKS, task_class

COLUMNS, WINDOW, STORE = ("a", "b", "c"), 200, 20
CENTRES = ("location", "mean", "centres")
# The power of the data's unit in each field. The others must not change with it.
POWERS = {
    **dict.fromkeys((*CENTRES, "scale", "radius"), 1),
    **dict.fromkeys(("scatter", "spread", "covariance", "variance", "eigenvalues"), 2),
    **dict.fromkeys(("components", "weights"), 0),
}


def discover(rules):
    for name in TASKS:
        kind = task_class(name)
        own = {field.name for field in fields(kind)}
        for estimator, description in kind.estimators.items():
            for rule in ("reweighted", "trimmed")[: len(rules)] if name == "clusters" else rules:
                given = {"estimator": estimator, "fusion": rule}
                task = kind(**{option: given[option] for option in own & given.keys()})
                yield pytest.param(task, id=f"{name}-{estimator}-{rule}")
            assert "breakdown point" in description


every_estimator = pytest.mark.parametrize("task", list(discover(RULES[:1])))
every_rule = pytest.mark.parametrize("task", list(discover(RULES)))


def breakdown_point(task):
    description = task.estimators[getattr(task, "estimator", next(iter(task.estimators)))]
    stated = re.search(r"breakdown point (--trim|\d+)", description)[1]
    return task.trim if stated == "--trim" else int(stated) / 100


def drawn(task, windows, seed=0):
    """Clean rows, in as many groups as the task looks for."""
    random = np.random.default_rng(seed)
    groups = random.integers(getattr(task, "k", 1), size=(windows, WINDOW, 1))
    return random.normal(size=(windows, WINDOW, 3)) @ np.tri(3).T + 12 * groups


def fused(task, windows):
    fusion = Fusion(task, WINDOW, STORE, workers=1)
    fusion.update(windows.reshape(-1, 3))
    return fusion.result()


def plain(fields):
    return json.dumps(Result(fields).to_dict(), allow_nan=False)


def size(result):
    return max(np.abs(result[name]).max() ** (1 / power) for name, power in powers(result) if power)


def powers(result):
    return [(name, power) for name, power in POWERS.items() if name in result]


@every_rule
@pytest.mark.parametrize(("shift", "scale"), [((5, -300, 1e4), 1), (0, 3e-9), (0, 7e9), (1e9, 1)])
def test_the_result_shifts_and_scales_with_the_rows(task, shift, scale):
    windows = drawn(task, 9)
    windows[:, :10] += 40
    before, after = fused(task, windows), fused(task, windows * scale + shift)
    for name, power in powers(before):
        undone = (after[name] - np.multiply(shift, name in CENTRES)) / scale**power
        assert undone == pytest.approx(before[name], abs=1e-5), name
    rows = windows[0]
    assert np.array_equal(after.score(rows * scale + shift).outlier, before.score(rows).outlier)


@every_estimator
def test_an_estimate_depends_on_its_window_alone(task):
    windows = drawn(task, 6)
    windows[1], windows[3, :50] = 7.0, 1e308
    untouched = windows.copy()
    together = task.bind(COLUMNS, WINDOW).estimate(windows)
    method = task.bind(COLUMNS, WINDOW)
    alone = [method.estimate(window[None]) for window in windows[::-1]][::-1]
    assert together.tobytes() == np.vstack(alone).tobytes()
    assert together.shape == (6, method.size)
    assert np.array_equal(windows, untouched)


@every_estimator
@pytest.mark.parametrize("far", [1e3, 1e15, 1.7e308])
@pytest.mark.parametrize("form", ["point", "cloud", "one column", "ladder"])
def test_the_estimate_is_bounded_up_to_the_stated_breakdown_point(task, far, form):
    clean = drawn(task, 1)
    count = int(breakdown_point(task) * WINDOW) - len(COLUMNS)
    random, spoiled = np.random.default_rng(1), clean.copy()
    bad = random.permutation(WINDOW)[:count]
    if form == "one column":
        spoiled[0, bad, 1] = far
    else:
        spoiled[0, bad] = {
            "point": far,
            "cloud": far * random.uniform(-1, 1, (count, 3)),
            "ladder": far ** np.linspace(0.9, 1, count)[:, None],
        }[form]
    assert size(fused(task, spoiled)) < 30 * size(fused(task, clean))


@every_estimator
@pytest.mark.parametrize("far", [1e3, 1.7e308])
def test_the_result_is_bounded_with_as_many_bad_windows_as_fusion_resists(task, far):
    windows = drawn(task, STORE)
    clean = fused(task, windows)
    count = int(0.49 * STORE)
    windows[-count:] = far * np.random.default_rng(1).uniform(0.9, 1, windows[-count:].shape)
    result = fused(task, windows)
    assert size(result) < 1.5 * size(clean)
    assert result.newest["outlying"]


@every_rule
def test_fields_do_not_depend_on_batches_on_asking_or_on_a_restore(task):
    windows = drawn(task, 50)
    windows[[7, 30, 31]] += 9
    windows[40:, :, 0] += 3
    method = task.bind(COLUMNS, WINDOW)
    estimates = method.estimate(windows)
    whole, single = method.fuser(STORE), method.fuser(STORE)
    whole.extend(estimates)
    for done, estimate in enumerate(estimates, 1):
        single.extend(estimate[None])
        if done in (1, 13, 33, 50):
            restored = method.fuser(STORE)
            restored.restore(estimates[:done][-STORE:].copy(), done, single.memory())
            assert plain(restored.fields()) == plain(single.fields())
            restored.extend(estimates[done:])
            assert plain(restored.fields()) == plain(whole.fields())
    assert plain(single.fields()) == plain(whole.fields())


@every_rule
def test_any_finite_rows_give_finite_fields_and_scores(task):
    random = np.random.default_rng(2)
    values = [0.0, 1.0, -1.0, 5e-324, 1e-300, 1e-160, 1e150, 1e200, 1.79e308, -1.79e308]
    for _ in range(40):
        pool = random.choice(values, random.integers(1, 5))
        windows = random.choice(pool, (random.integers(1, 5), random.choice([1, WINDOW]), 3))
        windows = windows * random.uniform(random.choice([0.5, 1]), 1, (len(windows), WINDOW, 3))
        result = fused(task, windows)
        plain(result.fields)
        rows = random.choice(values, (20, 3))
        assert np.isfinite(result.score(rows).distance).all()
        assert np.isfinite(result.scorer.shares(rows)).all()


@every_rule
def test_a_result_read_back_from_json_scores_as_the_original(task):
    windows = drawn(task, 5)
    result, rows = fused(task, windows), windows[0] * 2
    read = Result.from_dict(json.loads(plain(result.fields)))
    assert np.array_equal(read.score(rows).distance, result.score(rows).distance)
    assert np.array_equal(read.score(rows).outlier, result.score(rows).outlier)
    assert plain(read.fields) == plain(result.fields)
    assert result.score(rows[:1]).distance[0] == result.score(rows).distance[0]


@every_rule
def test_a_result_is_no_larger_than_stated_and_its_arrays_are_its_own(task):
    def numbers(value):
        if isinstance(value, dict):
            return sum(map(numbers, value.values()))
        return np.size(value) if isinstance(value, np.ndarray | float | int) else 0

    method = task.bind(COLUMNS, WINDOW)
    estimates = method.estimate(drawn(task, 12))
    fuser = method.fuser(2)
    fuser.extend(estimates[:2])
    first = fuser.fields()
    text = plain(first)
    fuser.extend(estimates[2:])
    fuser.fields()
    assert plain(first) == text
    assert numbers(first) <= method.result_size


@every_rule
def test_memory_follows_the_estimates_stored(task):
    method = task.bind(COLUMNS, WINDOW)
    fuser = method.fuser(10**9)
    fuser.extend(method.estimate(drawn(task, 8)))
    assert 8 * 8 * method.size <= fuser.nbytes < 4 * 8 * 8 * method.size


@every_estimator
def test_sensitivity_is_the_share_of_clean_rows_flagged(task):
    random = np.random.default_rng(3)
    groups = random.integers(getattr(task, "k", 1), size=(200_000, 1))
    rows = random.normal(size=(200_000, 3)) + 30 * groups
    for sensitivity in (0.001, 0.02):
        fusion = Fusion(replace(task, sensitivity=sensitivity), 500, workers=1)
        fusion.update(rows[:50_000])
        flagged = fusion.result().score(rows[50_000:]).outlier.mean()
        assert 0.3 * sensitivity < flagged < 3 * sensitivity


@every_estimator
def test_an_outlying_column_has_the_largest_share(task):
    windows = drawn(task, 5)
    shares = fused(task, windows).scorer.shares(windows[0] + [0, 100, 0])
    assert (shares.argmax(axis=1) == 1).all()
    assert shares.sum(axis=1) == pytest.approx(1)


@every_estimator
def test_a_lasting_change_is_a_shift_and_a_burst_is_not(task):
    method = task.bind(COLUMNS, WINDOW)
    windows = drawn(task, 140)
    windows[100:103, :, 0] += 2
    windows[130:, :, 0] += 2
    fuser, results = method.fuser(200), []
    for estimate in method.estimate(windows):
        fuser.extend(estimate[None])
        results.append(fuser.fields())
    assert results[100]["newest"]["outlying"]
    assert "a" in results[100]["newest"]["columns"]
    assert not any(result["shift"] for result in results[:130])
    assert results[-1]["shift"] == {"since": 131, "columns": ["a"]}


@every_estimator
def test_a_fuser_gives_its_verdict_on_every_stored_window(task):
    method, windows = task.bind(COLUMNS, WINDOW), drawn(task, 30)
    windows[[2, 14, 29], :, 0] += 5
    fuser = method.fuser(STORE)
    fuser.extend(method.estimate(windows))
    fuser.fields()
    assert fuser.outlying.tolist() == [at in (14, 29) for at in range(10, 30)]
