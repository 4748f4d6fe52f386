"""Concentration steps for elliptical clusters: assign by density, trim, and fit each again.

A cluster that closes in on a few rows would have a density without bound. So the eigenvalues of all
clusters' covariances may differ by `_MOST_RATIO` at most. They are taken relative to the pooled
covariance, so that no column's unit or correlation uses up that ratio.

Data is held as (columns, rows), on scales near 1.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.clusters.concentration import trim_rows
from rfm_stream.estimators.linear import factorise, multiply, weighted_moments
from rfm_stream.jit import kernel, subkernel

_MOST_RATIO = 100.0  # so one cluster may be ten times as wide as another
_SETTLED = 1e-4  # a smaller fall of the objective, which is a mean log density, ends the steps
_HALVINGS = 40


class Ellipsoids(NamedTuple):
    """k normal laws."""

    means: Floats  # (k, columns)
    whiteners: Floats  # (k, columns, columns): W, such that W'W is the inverse covariance
    weights: Floats
    log_determinants: Floats  # of the covariances


class Assignment(NamedTuple):
    labels: Ints  # each row's cluster, or TRIMMED
    squares: Floats  # its squared Mahalanobis distance from the likeliest cluster


@kernel
def concentrate(
    data: Floats, floor: Floats, clusters: Ellipsoids, keep: int, steps: int, rows: Assignment
) -> float:
    """Move `clusters` until they settle, or for `steps` steps, and fill in `rows`.

    `floor` is added to each column's variance. Return the mean of -2 log density of the kept rows.
    """
    work = np.empty(data.shape)
    costs = np.empty(data.shape[1])
    scratch = np.empty(data.shape[1])
    objective = math.inf
    for step in range(steps + 1):
        previous = objective
        _assign(data, clusters, rows, costs, work)
        objective, _ = trim_rows(rows.labels, costs, keep, scratch)
        if step == steps or abs(previous - objective) < _SETTLED:
            break
        _refit(data, floor, rows.labels, clusters, work)
    return objective


@subkernel
def _assign(
    data: Floats, clusters: Ellipsoids, rows: Assignment, costs: Floats, white: Floats
) -> None:
    """Give each row to the cluster of the least cost, which is -2 log(weight times density)."""
    width, count = data.shape
    squares = np.empty(count)
    for i in range(count):
        costs[i] = math.inf

    for cluster in range(len(clusters.weights)):
        whitener = clusters.whiteners[cluster]
        multiply(whitener, data, white)
        for i in range(count):
            squares[i] = 0.0
        for j in range(width):
            offset = 0.0
            for k in range(width):
                offset += whitener[j, k] * clusters.means[cluster, k]
            for i in range(count):
                squares[i] += (white[j, i] - offset) * (white[j, i] - offset)

        penalty = clusters.log_determinants[cluster] - 2.0 * math.log(clusters.weights[cluster])
        for i in range(count):
            if squares[i] + penalty < costs[i]:
                costs[i] = squares[i] + penalty
                rows.labels[i] = cluster
                rows.squares[i] = squares[i]


@subkernel
def _refit(data: Floats, floor: Floats, labels: Ints, clusters: Ellipsoids, work: Floats) -> None:
    """Fit each cluster to its rows. An empty one stays where it is, with the weight of one row."""
    width, count = data.shape
    k = len(clusters.weights)
    covariances = np.zeros((k, width, width))
    is_member = np.empty(count)
    sizes = np.empty(k)
    for cluster in range(k):
        size = 0.0
        for i in range(count):
            is_member[i] = 1.0 if labels[i] == cluster else 0.0
            size += is_member[i]
        if size > 0.0:
            weighted_moments(data, is_member, clusters.means[cluster], covariances[cluster], work)
        sizes[cluster] = max(size, 1.0)

    pooled = np.zeros((width, width))
    for cluster in range(k):
        clusters.weights[cluster] = sizes[cluster] / sizes.sum()
        for j in range(width):
            covariances[cluster, j, j] += floor[j]
            for i in range(width):
                pooled[j, i] += clusters.weights[cluster] * covariances[cluster, j, i]
    _restrict(covariances, pooled, floor, clusters)


@subkernel
def _restrict(covariances: Floats, pooled: Floats, floor: Floats, clusters: Ellipsoids) -> None:
    """Set the whiteners and determinants of the likeliest covariances that keep to the ratio."""
    k, width, _ = covariances.shape
    by_pooled = np.empty((width, width))
    log_pooled, _ = factorise(pooled, floor, by_pooled)

    values = np.empty((k, width))
    for cluster in range(k):
        relative = by_pooled @ covariances[cluster] @ by_pooled.T
        own_values, vectors = np.linalg.eigh(relative)
        turned = vectors.T @ by_pooled
        for j in range(width):
            values[cluster, j] = max(own_values[j], 1e-12)
            for i in range(width):
                clusters.whiteners[cluster, j, i] = turned[j, i]

    least = _least_value(values, clusters.weights)
    for cluster in range(k):
        clusters.log_determinants[cluster] = log_pooled
        for j in range(width):
            value = min(max(values[cluster, j], least), _MOST_RATIO * least)
            clusters.log_determinants[cluster] += math.log(value)
            for i in range(width):
                clusters.whiteners[cluster, j, i] /= math.sqrt(value)


@subkernel
def _least_value(values: Floats, weights: Floats) -> float:
    """Return the likeliest m, if eigenvalues are clipped to m and to `_MOST_RATIO` times m.

    There, what is added to the small ones balances what is taken from the large ones.
    """
    low = values.min()
    high = values.max() / _MOST_RATIO
    if high <= low:
        return float(low)
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        balance = 0.0
        for cluster in range(len(weights)):
            for value in values[cluster]:
                added = max(middle - value, 0.0)
                taken = max(value / _MOST_RATIO - middle, 0.0)
                balance += weights[cluster] * (added - taken)
        if balance > 0.0:
            high = middle
        else:
            low = middle
    return float(low)
