"""Rocke's (1996) constrained M-estimator with the translated biweight: the paper's estimator.

A row at distance x has the weight 1 up to M, (1 - ((x - M) / c)^2)^2 up to M + c, and then 0.
Distances are rescaled in each round, so that the median one is what normal rows would give. That
is why outliers inflate the scatter: they move the median.

The settings are the defaults of CovMest in R's rrcov. In a small window the start decides the
answer, so there it is the minimum volume ellipsoid of 500 subsets, as in R. Otherwise it is `mcd`.
"""

import math
from functools import cache

import numpy as np
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import factorise, weighted_moments
from rfm_stream.estimators.scatter import mcd
from rfm_stream.estimators.scatter.fit import (
    Fit,
    keep_nearest,
    load,
    measure,
    new_fit,
    refit,
    rescale,
    save,
)
from rfm_stream.estimators.scatter.mcd import fit_mcd
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import kernel

NAME = "mest"
TASK = "scatter"
DESCRIPTION = "Rocke's translated biweight M-estimator, as in the paper"
BREAKDOWN = 0.45

_REJECTED = 0.05
_SUBSETS = 500
_SMALL_WINDOW, _FEW_COLUMNS = 200, 10  # in more columns, no random subset is free of outliers
_MOST_ROUNDS = 120
_TOLERANCE = 1e-3


def estimate(windows: Floats, estimates: Floats) -> None:
    """(windows, rows, columns) into the leading floats of each row of `estimates`."""
    rows, columns = windows.shape[1:]
    _estimate_all(windows, mcd.constants(rows, columns), constants(rows, columns), estimates)


@cache
def constants(rows: int, columns: int) -> Floats:
    """By rank: M, c, and the squared distance that the middle row is scaled to."""
    table = []
    for rank in [1, *range(1, columns + 1)]:
        half = (rows + rank + 1) // 2
        flat, ramp = biweight_shape(rank, min(BREAKDOWN, (rows - rank) / (2 * rows)))
        table.append((flat, ramp, chdtri(rank, 1 - half / (rows + 1))))
    return np.array(table)


def biweight_shape(rank: int, breakdown: float) -> tuple[float, float]:
    """M and c, such that M + c rejects 5% of normal rows and E[rho] = breakdown * max rho.

    Where no M does that, it is the nearest: M + c in many dimensions, and 0 in one.

    >>> [round(biweight_shape(rank, 0.45)[0], 5) for rank in (1, 2, 5)]
    [0.0, 1.24367, 3.24049]
    """
    limit = math.sqrt(chdtri(rank, _REJECTED))
    if rank * chdtr(rank + 2, limit**2) + _REJECTED * limit**2 >= breakdown * limit**2:
        return limit, 0.0
    low, high = 0.0, limit
    for _ in range(40):
        middle = (low + high) / 2
        if _mean_rho_share(rank, middle, limit - middle) > breakdown:
            low = middle
        else:
            high = middle
    return low, limit - low


@cache
def _legendre_rule() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(24)


def _mean_rho_share(rank: int, flat: float, ramp: float) -> float:
    """E[rho(D)] / max rho for D ~ chi(rank). E[rho(D)] is the integral of s w(s) P(D > s)."""
    nodes, widths = _legendre_rule()
    along = (nodes + 1) / 2
    inner, outer = flat * along, flat + ramp * along
    mean = flat * inner * (1 - chdtr(rank, inner**2))
    mean += ramp * outer * (1 - along**2) ** 2 * (1 - chdtr(rank, outer**2))
    return float(mean @ widths) / 2 / (flat**2 / 2 + ramp * (5 * ramp + 16 * flat) / 30)


@kernel
def _estimate_all(windows: Floats, mcd_table: Floats, table: Floats, estimates: Floats) -> None:
    rows, columns = windows.shape[1:]
    fit, best = new_fit(rows, columns), np.empty(rows)
    for w in range(len(windows)):
        live = load(fit, windows[w])
        if rows <= _SMALL_WINDOW and live <= _FEW_COLUMNS:
            _smallest_ellipsoid(fit, live, best)
        else:
            fit_mcd(fit, live, mcd_table)
        _iterate(fit, table)
        save(fit, estimates[w])


@kernel
def _draw_subset(roots: Floats, count: int, state: int) -> int:
    """Weight 1 for `count` random rows. Returns the next state of Park and Miller's generator."""
    for i in range(len(roots)):
        roots[i] = 0.0
    while count > 0:
        state = state * 48271 % 2147483647
        if roots[state % len(roots)] == 0.0:
            roots[state % len(roots)] = 1.0
            count -= 1
    return state


@kernel
def _smallest_ellipsoid(fit: Fit, live: int, best: Floats) -> None:
    roots = fit.roots
    rows = len(roots)
    half = (rows + live + 1) // 2
    least, state = math.inf, 20180405
    for _ in range(_SUBSETS):
        state = _draw_subset(roots, live + 1, state)
        refit(fit, 1.0)
        measure(fit)
        keep_nearest(fit, half)
        log_determinant = refit(fit, 1.0)[0]
        measure(fit)
        middle = median(fit.distances, fit.scratch)
        volume = math.log(max(middle, 1e-300)) + log_determinant / max(live, 1)
        if volume < least - 1e-9:
            least = volume
            for i in range(rows):
                best[i] = roots[i]
    for i in range(rows):
        roots[i] = best[i]


@kernel(inline="always")
def _root_weight(distance: float, flat: float, ramp: float) -> float:
    if distance <= flat:
        return 1.0
    return 1.0 - ((distance - flat) / ramp) ** 2 if distance < flat + ramp else 0.0


@kernel
def _iterate(fit: Fit, table: Floats) -> None:
    """From the rows that `fit.roots` picks."""
    distances, roots = fit.distances, fit.roots
    rows = len(roots)
    rank = refit(fit, 1.0)[1]
    for step in range(_MOST_ROUNDS):
        measure(fit)
        flat, ramp, wanted = table[rank, 0], table[rank, 1], table[rank, 2]
        middle = select(distances, (rows + max(rank, 1) + 1) // 2 - 1, fit.scratch)
        # Where most rows sit on the centre, the floor on the variances is the only scale left.
        stretch = wanted / middle if middle > 1e-9 else 0.9
        moved = squares = 0.0
        for i in range(rows):
            squared = distances[i] * stretch
            root = _root_weight(math.sqrt(squared), flat, ramp)
            moved = max(moved, abs(root * root - roots[i] * roots[i]))
            squares += root * root * squared if root > 0.0 else 0.0
            roots[i] = root
        total = weighted_moments(fit.data, roots, fit.mean, fit.covariance, fit.work)
        rescale(fit, max(rank, 1) * total / squares if middle > 1e-9 else 1.0)
        rank = factorise(fit.covariance, fit.floor, fit.whitener)[1]
        if step > 0 and moved <= _TOLERANCE:
            break
