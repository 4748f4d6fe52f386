"""Trimmed clusters of any elliptical shape and size.

This is the method of Garcia-Escudero, Gordaliza, Matran and Mayo-Iscar, "A General Trimming
Approach to Robust Cluster Analysis" (2008), which R's tclust also has. It finds the k normal laws
and weights under which the n - [n * trim] likeliest rows are likeliest.

1. Start from trimmed k-means, and from sets of k rows that are spread over the window.
2. Give each start a few concentration steps on a sample (see ellipsoids.py).
3. Run the best few until they settle on the whole window, and keep the best.

Nothing is random, so the clusters depend on the rows alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.clusters import kmeans
from rfm_stream.estimators.clusters.concentration import MOST_STEPS, TRIMMED, kept_count
from rfm_stream.estimators.clusters.ellipsoids import Assignment, Ellipsoids, concentrate
from rfm_stream.estimators.numerics import RANDOM_MODULUS, RANDOM_SEED, finite, next_random

_STARTS = 24
_SAMPLE_STEPS = 4
_FINALISTS = 3
_LEAST_SAMPLE = 320
_FARTHEST = 1e6  # scales: further values stop here, where they drown no others in rounding
_LEAST_VARIANCE = 1e-10  # on those scales
_NEARLY_AS_LIKELY = 0.1  # in the objective: each row's density is lower by 5%


class _Scales(NamedTuple):
    centre: Floats
    scale: Floats  # 0 for a column of one value
    floor: Floats  # the variance of rounding, or a count's few values would pass for clusters


class _Solution(NamedTuple):
    objective: float
    clusters: Ellipsoids
    rows: Assignment


def estimate(window: Floats, k: int, trim: float, given: Floats, estimate: Floats) -> None:
    """Estimate one window into the leading floats of `estimate`.

    They are those of a `ClustersLayout`, and then each cluster's covariance. `given` has k centres
    to start from, or none. What they lead to stands, unless another solution is clearly likelier.
    """
    scales = _scales_of(window)
    data = _scaled(window, scales)
    sample_size = max(_LEAST_SAMPLE, 10 * k * (len(data) + 1))
    sample = np.ascontiguousarray(data[:, _spread_places(len(window), sample_size)])

    starts = _starts(data, k, trim)
    trials = [_solved(sample, scales, start, trim, _SAMPLE_STEPS) for start in starts]
    trials.sort(key=lambda trial: trial.objective)
    finalists = [trial.clusters for trial in trials[:_FINALISTS]]
    solutions = [_solved(data, scales, start, trim, MOST_STEPS) for start in finalists]
    best = min(solutions, key=lambda solution: solution.objective)

    if len(given):
        start = _start_at(_scaled(given, scales).T, np.eye(len(data)))
        own = _solved(data, scales, start, trim, MOST_STEPS)
        if own.objective <= best.objective + _NEARLY_AS_LIKELY:
            best = own
    _save(best, scales, estimate)


def _scales_of(window: Floats) -> _Scales:
    """A scale is the median of the deviations that are not 0, since one mode may be constant."""
    count, width = window.shape
    ordered = np.sort(window, axis=0) / 2  # halves, whose differences are floats
    centre = ordered[count // 2]
    deviations = np.sort(np.abs(ordered - centre), axis=0)
    ties = np.count_nonzero(deviations == 0, axis=0)
    scale = deviations[np.minimum((ties + count) // 2, count - 1), np.arange(width)]

    gaps = np.diff(ordered, axis=0)
    step = np.minimum(gaps.min(axis=0, where=gaps > 0, initial=np.inf), scale)
    floor = (step / np.maximum(scale, 1e-300)) ** 2 / 12 + _LEAST_VARIANCE
    return _Scales(2 * centre, 2 * np.minimum(scale, 1e300), floor)


def _scaled(rows: Floats, scales: _Scales) -> Floats:
    """Return the rows on those scales, as (columns, rows)."""
    with np.errstate(over="ignore"):
        scaled = (rows / 2 - scales.centre / 2) / np.maximum(scales.scale / 2, 1e-300)
    return np.ascontiguousarray(scaled.clip(-_FARTHEST, _FARTHEST).T)


def _spread_places(count: int, wanted: int) -> list[int]:
    """Choose a place from each of so many stretches, in a way that meets no period."""
    wanted = min(wanted, count)
    stride = count // wanted
    return [i * count // wanted + i * i % 10007 % stride for i in range(wanted)]


def _starts(data: Floats, k: int, trim: float) -> Iterator[Ellipsoids]:
    width, count = data.shape
    rows = np.ascontiguousarray(data.T)
    layout = kmeans.clusters_layout(k, width)
    spherical = np.empty((1, layout.end))
    kmeans.estimate(rows[None], k, trim, rows[:0], spherical)
    yield _start_at(spherical[0, layout.centres].reshape(k, width), np.eye(width))

    # Long clusters that lie side by side come apart only once the window is made round.
    lengths = (data**2).sum(axis=0)
    near = data[:, lengths <= np.quantile(lengths, 1 - trim)]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(near)))
    rounding = vectors.T / np.sqrt(np.maximum(values, 1e-6))[:, None]

    state = RANDOM_SEED
    for start in range(_STARTS):
        places = []
        for _ in range(k):
            state = next_random(state)
            places.append(state * count // RANDOM_MODULUS)
        yield _start_at(rows[places], rounding if start % 2 else np.eye(width))


def _start_at(means: Floats, whitener: Floats) -> Ellipsoids:
    k = len(means)
    whiteners = np.repeat(whitener[None], k, axis=0)
    return Ellipsoids(means.copy(), whiteners, np.full(k, 1 / k), np.zeros(k))


def _solved(
    data: Floats, scales: _Scales, clusters: Ellipsoids, trim: float, steps: int
) -> _Solution:
    count = data.shape[1]
    rows = Assignment(np.empty(count, dtype=np.int64), np.empty(count))
    objective = concentrate(data, scales.floor, clusters, kept_count(count, trim), steps, rows)
    return _Solution(objective, clusters, rows)


def _save(solution: _Solution, scales: _Scales, estimate: Floats) -> None:
    """Write the clusters in the window's own units, the largest first."""
    clusters = solution.clusters
    k, width = clusters.means.shape
    layout = kmeans.clusters_layout(k, width)
    labels = solution.rows.labels
    sizes = np.bincount(labels[labels != TRIMMED], minlength=k)
    order = np.argsort(-sizes, kind="stable")

    roots = np.linalg.inv(clusters.whiteners[order]) * np.minimum(scales.scale, 1e140)[:, None]
    with np.errstate(over="ignore"):
        centres = finite(scales.centre + scales.scale * clusters.means[order])
    estimate[layout.centres] = centres.ravel()
    estimate[layout.weights] = sizes[order] / sizes.sum()
    estimate[layout.radius] = np.sqrt(np.sort(solution.rows.squares)[sizes.sum() - 1])
    estimate[layout.trimmed] = 1 - sizes.sum() / len(labels)
    estimate[layout.end : layout.end + k * width * width] = (roots @ roots.swapaxes(1, 2)).ravel()
