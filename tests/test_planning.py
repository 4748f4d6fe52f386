import numpy as np
import pytest

from rfm_stream import Clusters, Curves, Location, Scatter, SettingsError
from rfm_stream.cli.plan.outlook import Load, make_plan, outlook


def load(**changes):
    return Load(**{"dimension": 5, "rate": 1000, "outliers": 0.05, **changes})


@pytest.mark.parametrize(
    ("store", "outliers", "chance"),
    [
        (5, 0.49, 0.0022),
        (5, 0.495, 0.0772),
        (5, 0.499, 0.3950),
        (150, 0.49, 0.0229),
        (150, 0.495, 0.2701),
        (150, 0.499, 0.6901),
    ],
)
def test_the_exact_values_behind_the_papers_table(store, outliers, chance):
    planned = outlook(Scatter(), load(outliers=outliers), 30_000 // store, store)
    assert planned.breakdown == pytest.approx(chance, abs=6e-5)


def test_bursts_and_trims_against_a_simulation():
    random = np.random.default_rng(0)
    broken = (random.binomial(50, 0.2, (40_000, 20)) > 15) | (random.random((40_000, 20)) < 0.35)
    planned = outlook(Clusters(trim=0.3), load(outliers=0.2, bursts=0.35), 50, 20)
    assert planned.window_breakdown == pytest.approx(broken.mean(), abs=0.002)
    assert planned.breakdown == pytest.approx(np.mean(broken.sum(axis=1) >= 10), abs=0.01)


@pytest.mark.parametrize(
    "task", [Scatter(), Location(), Curves(), Clusters()], ids=lambda t: t.name
)
def test_memory_is_what_a_full_store_holds(task):
    method = task.bind(tuple("abcde"), 100)
    estimates = method.estimate(np.random.default_rng(0).normal(size=(10, 100, 5)))
    fuser = method.fuser(200)
    for _ in range(50):
        fuser.extend(estimates)
    planned = outlook(task, load(keys=3), 100, 200).memory_bytes
    assert planned == pytest.approx(3 * (fuser.nbytes + 8 * 100 * 5), rel=0.05)


def test_the_result_follows_a_change_when_the_plan_says():
    method = Location().bind(("a",), 10)
    old, new = method.estimate(np.random.default_rng(0).normal([[[0]], [[100]]], 1, (2, 10, 1)))
    fuser = method.fuser(20)
    fuser.extend(np.tile(old, (20, 1)))
    windows = 0
    while abs(fuser.fields()["location"][0] - 100) > 3:
        fuser.extend(new[None])
        windows += 1
    assert outlook(Location(), load(rate=5), 10, 20).change_seconds == windows * 10 / 5


@pytest.mark.parametrize(
    ("changes", "window", "store"),
    [
        ({}, 1000, 1000),
        ({"rate": 1}, 100, 50),
        ({"dimension": 100}, 2000, 1000),
        ({"follow": 60}, 1000, 100),
        ({"outliers": 0.49}, 20_000, 200),
        ({"keys": 10_000, "rate": 1e6}, 1000, 100),
    ],
)
def test_suggestions(changes, window, store):
    plan = make_plan(Scatter(), load(**changes))
    assert (plan.chosen.window, plan.chosen.store, plan.notes) == (window, store, [])
    assert plan.chosen == plan.suggested
    assert plan.chosen.breakdown < 1e-9


@pytest.mark.parametrize(
    ("task", "changes", "words"),
    [
        (Scatter(), {"outliers": 0.6}, "--outliers of 0.5 or more"),
        (Clusters(), {"outliers": 0.2}, "raise --trim above 0.2"),
        (Clusters(), {"bursts": 0.6}, "--bursts of 0.5 or more"),
        (Scatter(), {"rate": 0.01}, "--follow"),
        (Scatter(), {"keys": 200_000, "rate": 1e7}, "--max-memory"),
    ],
)
def test_what_cannot_be_met_is_noted(task, changes, words):
    assert words in " ".join(make_plan(task, load(**changes)).notes)


@pytest.mark.parametrize(
    "wrong", [{"dimension": 0}, {"rate": 0}, {"rate": np.nan}, {"outliers": 20}, {"keys": -1}]
)
def test_a_wrong_load_names_its_flag(wrong):
    with pytest.raises(SettingsError, match=f"--{next(iter(wrong))}"):
        load(**wrong)


@pytest.mark.parametrize(("window", "store", "words"), [(3, 10, "at least"), (100, 0, "--store")])
def test_sizes_that_a_run_would_refuse_are_refused(window, store, words):
    with pytest.raises(SettingsError, match=words):
        make_plan(Scatter(), load(), window, store)
