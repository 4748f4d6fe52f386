import numpy as np
import pytest

from rfm_stream.estimators.clusters import kmeans
from rfm_stream.estimators.clusters.concentration import (
    TRIMMED,
    concentrate,
    kept_count,
    tamed,
    transposed,
    typical_unit,
)
from tests.tasks.shapes import drawn


def plain_labels(rows, centres, keep):
    squares = ((rows[:, None] - centres) ** 2).sum(axis=2)
    least = squares.min(axis=1)
    kept = np.sort(least)[:keep]
    return np.where(least <= kept[-1], squares.argmin(axis=1), TRIMMED), kept.mean(), kept[-1]


def run(rows, centres, keep, steps):
    labels = np.empty(len(rows), dtype=np.int64)
    return labels, *concentrate(rows, transposed(rows), centres, keep, steps, labels)


def estimated(rows, k, trim):
    estimate = np.empty((1, k * rows.shape[1] + k + 2))
    kmeans.estimate(rows[None], k, trim, rows[:0], estimate)
    centres, weights, (radius, trimmed) = np.split(estimate[0], [k * rows.shape[1], -2])
    return centres.reshape(k, -1), weights, radius, trimmed


@pytest.mark.parametrize("width", [1, 2, 15, 16, 70])
def test_steps_equal_plain_numpy(width):
    rows = np.random.default_rng(width).normal(size=(203, width))
    centres, expected = rows[:4].copy(), rows[:4]
    for _ in range(3):
        labels = plain_labels(rows, expected, 160)[0]
        expected = np.array([rows[labels == cluster].mean(axis=0) for cluster in range(4)])
    labels, objective, cut = run(rows, centres, 160, 3)
    assert centres == pytest.approx(expected)
    assert np.array_equal(labels, plain_labels(rows, expected, 160)[0])
    assert (objective, cut) == pytest.approx(plain_labels(rows, expected, 160)[1:])


def test_an_empty_cluster_is_reseeded_from_the_kept_rows():
    rows = np.array([[0.0], [1], [10], [11], [500]])
    centres = np.array([[3.0], [-1000]])
    run(rows, centres, 4, 100)
    assert centres.ravel().tolist() == [0.5, 10.5]


@pytest.mark.parametrize(("count", "trim", "kept"), [(271, 0.03, 263), (100, 0.29, 71), (9, 0, 9)])
def test_the_papers_count_of_kept_rows(count, trim, kept):
    assert kept_count(count, trim) == kept


def test_taming_is_exact_and_stops_at_the_outliers():
    rows = np.array([[3e-200, 0], [1e-200, -5e-200], [1e308, 1e-200]])
    unit = typical_unit(rows)
    assert np.array_equal(tamed(rows, unit)[:2] * unit, rows[:2])
    assert tamed(rows, unit).max() == 1e60


def test_an_estimate_describes_its_own_centres():
    rows = drawn("clusters", 1000)[0]
    centres, weights, radius, trimmed = estimated(rows, 3, 0.3)
    labels, _, cut = plain_labels(rows, centres, 700)
    assert weights == pytest.approx(np.bincount(labels[labels >= 0]) / 700)
    assert list(weights) == sorted(weights, reverse=True)
    assert (radius, trimmed) == pytest.approx((cut**0.5, 0.3))


@pytest.mark.parametrize("trim", [0.2, 0.35, 0.45])
def test_the_objective_is_that_of_many_starts(trim):
    random, keep, excess = np.random.default_rng(0), kept_count(1150, trim), []
    for rows in drawn("clusters", 11_500)[0].reshape(10, 1150, 2):
        best = min(run(rows, rows[random.choice(1150, 3)], keep, 100)[1] for _ in range(60))
        excess.append(plain_labels(rows, estimated(rows, 3, trim)[0], keep)[1] / best - 1)
    assert np.mean(excess) < 0.001


def test_outliers_do_not_draw_the_seeds_from_many_small_clusters():
    random = np.random.default_rng(0)
    truth = 10.0 * np.array(np.divmod(np.arange(9), 3)).T
    rows = truth[np.arange(900) % 9] + random.normal(size=(900, 2))
    rows[:80] = random.uniform(-1e4, 1e4, (80, 2))
    centres = estimated(rows, 9, 0.1)[0]
    assert np.linalg.norm(centres[:, None] - truth, axis=2).min(axis=0).max() < 0.5
