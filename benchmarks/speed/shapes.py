"""Trimmed k-means and the paper's trimmed curves, a window at a time, on one thread."""

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.models import simulated
from benchmarks.speed.timing import Ratio, seconds_in_turns
from rfm_stream import Clusters, Curves
from rfm_stream.arrays import Floats
from rfm_stream.estimators.clusters.concentration import (
    MOST_STEPS,
    concentrate,
    kept_count,
    transposed,
)
from rfm_stream.estimators.curves.operator import OperatorLayout
from rfm_stream.simulation import MODELS

WINDOWS = 20


def objective(rows: Floats, centres: Floats, trim: float, steps: int) -> float:
    """What trimmed k-means minimises, after at most `steps` steps from these centres."""
    keep = kept_count(len(rows), trim)
    labels = np.empty(len(rows), dtype=np.int64)
    return concentrate(rows, transposed(rows), centres, keep, steps, labels)[0]


def trimmed_kmeans(trim: float = 0.35) -> Ratio:
    windows = simulated("clusters", WINDOWS * 1150, None, 0).rows.reshape(WINDOWS, 1150, 2)
    method = Clusters(3, trim=trim).bind(MODELS["clusters"].columns, 1150)

    random = np.random.default_rng(0)
    excess = 0.0
    for rows, estimate in zip(windows, method.estimate(windows), strict=True):
        starts = (rows[random.choice(1150, 3, replace=False)] for _ in range(500))
        best = min(objective(rows, start, trim, MOST_STEPS) for start in starts)
        centres = estimate[:6].reshape(3, 2)
        excess = max(excess, objective(rows, centres, trim, 0) / best - 1)
    assert excess <= 0.001, f"an objective is {excess:.2%} above the best of 500 starts"

    ours, theirs = seconds_in_turns(
        lambda: method.estimate(windows),
        lambda: [KMeans(3, n_init=10, random_state=0).fit(rows) for rows in windows],
    )
    return Ratio(
        f"Trimmed k-means, 1,150 x 2, k = 3, trim {trim}",
        "scikit-learn KMeans, 10 starts",
        ours / WINDOWS,
        theirs / WINDOWS,
        target=15,
        note=f"objective at most {excess:.3%} above the best of 500 starts",
    )


def steps_one_to_four(curves: Floats, trim: float) -> Floats:
    """The paper's Steps 1 to 4 as a NumPy user would write them, with its lemma and its names."""
    inners = curves @ curves.T
    sizes = inners.diagonal() ** 2
    distances = np.sqrt(np.maximum(sizes[:, None] + sizes - 2 * inners**2, 0))
    r = int((1 - trim) * len(curves)) + 1
    gamma = np.partition(distances, r - 1, axis=1)[:, r - 1].argmin()
    nearest = curves[np.argsort(distances[gamma])[:r]]
    return nearest.T @ nearest / r


def trimmed_curves(trim: float = 0.25) -> Ratio:
    windows = simulated("curves", WINDOWS * 1000, 0.2, 0).rows.reshape(WINDOWS, 1000, 20)
    method = Curves(estimator="trimmed", trim=trim).bind(MODELS["curves"].columns, 1000)

    estimates = method.estimate(windows)
    layout = OperatorLayout(20)
    centred = windows - estimates[:, None, layout.mean]
    for curves, estimate in zip(centred, estimates, strict=True):
        expected = steps_one_to_four(curves, trim)[np.tril_indices(20)]
        np.testing.assert_allclose(estimate[layout.triangle], expected, atol=1e-12)

    ours, theirs = seconds_in_turns(
        lambda: method.estimate(windows),
        lambda: [steps_one_to_four(curves, trim) for curves in centred],
    )
    return Ratio(
        "`trimmed` curves, 1,000 x 20",
        "Steps 1 to 4 in NumPy",
        ours / WINDOWS,
        theirs / WINDOWS,
        target=5,
        note="the same covariance; only ours also finds the centre",
    )


def measure() -> list[Ratio]:
    with threadpool_limits(1):
        return [trimmed_kmeans(), trimmed_curves()]
