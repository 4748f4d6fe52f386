"""The notes on too many outliers and on error codes."""

from dataclasses import replace

import numpy as np
import pytest

from rfm_stream import Location, Scatter
from tests.tasks.centred_tools import fit, normal
from tests.tasks.test_every_estimator import drawn, every_estimator, fused


def noted(result, words):
    return [note for note in result.notes if words in note]


@every_estimator
def test_a_flood_is_noted_with_its_share_and_cause(task):
    windows = drawn(task, 20)
    assert not noted(fused(task, windows), "--sensitivity")
    windows[..., 1] += 90 * (np.random.default_rng(1).random(windows.shape[:2]) < 0.07)
    (note,) = noted(fused(task, windows), "--sensitivity")
    assert float(note.split()[1][:-1]) == pytest.approx(7, abs=2.5) and "for x2." in note
    assert not noted(fused(replace(task, sensitivity=0.05), windows), "--sensitivity")


def test_a_flood_that_has_just_begun_is_noted_in_a_large_store():
    windows = normal(300, 100, 2)
    windows[-8:, ::3, 0] += 40
    assert noted(fit(windows), "window after window")
    assert not noted(fit(windows[:-4]), "window after window")


@pytest.mark.parametrize("task", [Scatter(), Scatter(missing="keep")], ids=str)
def test_a_drift_that_floods_only_as_rows_arrive_is_noted(task):
    windows = normal(8, 200, 8) + 3 * normal(8, 1, 8, seed=1)
    result = fit(windows, task)
    assert result.score(windows.reshape(-1, 8)).outlier.mean() < 0.05
    live = [fit(windows[:at], task).score(windows[at]).outlier.mean() for at in range(1, 8)]
    assert np.mean(live) > 0.3
    assert noted(result, "the result lags behind a drift")
    assert not fit(normal(20, 200, 3) + np.linspace(0, 8, 20)[:, None, None], task).notes


@pytest.mark.parametrize("task", [Scatter(), Location()], ids=lambda task: task.name)
@pytest.mark.parametrize(
    ("value", "others", "is_code"),
    [
        (-200, lambda random: 7 + random.gamma(1, 200, 5000), True),
        (9999, lambda random: random.normal(20, 2, 5000), True),
        (0, lambda random: random.exponential(3, 5000), False),  # rain
        (0, lambda random: random.poisson(30, 5000) % 7 + 1, False),  # errors a minute
    ],
)
def test_only_a_baseline_far_from_the_other_values_is_taken_for_a_code(
    task, value, others, is_code
):
    random, rows = np.random.default_rng(0), normal(5000, 2)
    rows[:, 1] = np.where(random.random(5000) < 0.8, value, others(random))
    assert bool(noted(fit(rows, task, 500), f"--missing-values={value}")) == is_code
