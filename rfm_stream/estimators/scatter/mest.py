"""Rocke's (1996) constrained M-estimator with the translated biweight: the paper's estimator.

A row at distance x has the weight 1 up to M, (1 - ((x - M) / c)^2)^2 up to M + c, and then 0.
Here M is called `flat` and c is called `ramp`. Distances are rescaled in each round, so that the
median one is what normal rows would give. That is why outliers inflate the scatter: they move the
median.

The settings are the defaults of CovMest in R's rrcov. In a small window the start decides the
answer, so there it is the minimum volume ellipsoid of 500 subsets, as in R. Otherwise it is `mcd`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import factorise, weighted_moments
from rfm_stream.estimators.numerics import RANDOM_SEED, next_random, variable
from rfm_stream.estimators.scatter import mcd
from rfm_stream.estimators.scatter.columns import Scaled, load, new_scaled
from rfm_stream.estimators.scatter.cutoffs import Theory
from rfm_stream.estimators.scatter.fit import (
    Fit,
    keep_nearest,
    measure,
    new_fit,
    refit,
    rescale,
    save,
)
from rfm_stream.estimators.scatter.mcd import fit_mcd
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import kernel, subkernel

NAME = "mest"
TASK = "scatter"
DESCRIPTION = "Rocke's translated biweight M-estimator, as in the paper"
BREAKDOWN = 0.45

_REJECTED = 0.05  # the share of normal rows that get the weight 0
_SUBSETS = 500
_SMALL_WINDOW = 200
_FEW_COLUMNS = 10  # in more columns, no random subset is free of outliers
_MOST_ROUNDS = 120
_TOLERANCE = 1e-3  # the rounds end when no weight moves by more


class Biweight(NamedTuple):
    """The weight function. Each array is indexed by the rank of the covariance."""

    flat: Floats
    ramp: Floats
    middle: Floats  # the squared distance to which that of the middle row is rescaled


def estimate(windows: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`."""
    _, rows, columns = windows.shape
    _estimate_all(windows, mcd.cached_theory(rows, columns), _biweight(rows, columns), estimates)


@cache
def _biweight(rows: int, columns: int) -> Biweight:
    biweight = Biweight(np.empty(columns + 1), np.empty(columns + 1), np.empty(columns + 1))
    for index in range(columns + 1):
        rank = max(index, 1)
        half = (rows + rank + 1) // 2
        breakdown = min(BREAKDOWN, (rows - rank) / (2 * rows))
        flat, ramp = biweight_shape(rank, breakdown)
        biweight.flat[index] = flat
        biweight.ramp[index] = ramp
        biweight.middle[index] = chdtri(rank, 1 - half / (rows + 1))
    return biweight


def biweight_shape(rank: int, breakdown: float) -> tuple[float, float]:
    """Return M and c, such that M + c rejects 5% of normal rows and E[rho] = breakdown * max rho.

    Where no M does that, it is the nearest: M + c in many dimensions, and 0 in one.

    >>> [round(biweight_shape(rank, 0.45)[0], 5) for rank in (1, 2, 5)]
    [0.0, 1.24367, 3.24049]
    """
    limit = math.sqrt(chdtri(rank, _REJECTED))
    mean_capped_square = rank * chdtr(rank + 2, limit**2) + _REJECTED * limit**2
    if mean_capped_square >= breakdown * limit**2:
        return limit, 0.0

    # Bisect for M.
    low = 0.0
    high = limit
    for _ in range(40):
        middle = (low + high) / 2
        if _mean_rho_share(rank, middle, limit - middle) > breakdown:
            low = middle
        else:
            high = middle
    return low, limit - low


def _mean_rho_share(rank: int, flat: float, ramp: float) -> float:
    """Return E[rho(D)] / max rho for D ~ chi(rank).

    E[rho(D)] is the integral of s w(s) P(D > s), which is taken over the flat part and the ramp.
    """
    nodes, node_weights = _legendre_rule()
    along = (nodes + 1) / 2
    on_flat = flat * along
    on_ramp = flat + ramp * along

    integrand = flat * on_flat * (1 - chdtr(rank, on_flat**2))
    integrand += ramp * on_ramp * (1 - along**2) ** 2 * (1 - chdtr(rank, on_ramp**2))
    mean_rho = float(integrand @ node_weights) / 2
    max_rho = flat**2 / 2 + ramp * (5 * ramp + 16 * flat) / 30
    return mean_rho / max_rho


@cache
def _legendre_rule() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(24)


@kernel
def _estimate_all(windows: Floats, theory: Theory, biweight: Biweight, estimates: Floats) -> None:
    _, rows, columns = windows.shape
    scaled = new_scaled(rows, columns)
    fit = new_fit(rows, columns)
    for w in range(len(windows)):
        varying = load(windows[w], scaled, fit.distances, fit.scratch)
        if rows <= _SMALL_WINDOW and varying <= _FEW_COLUMNS:
            _smallest_ellipsoid(scaled, fit, varying)
        else:
            fit_mcd(scaled, fit, varying, theory)
        _iterate(scaled, fit, biweight)
        save(scaled, fit, estimates[w])


@subkernel
def _smallest_ellipsoid(scaled: Scaled, fit: Fit, varying: int) -> None:
    """Give the weight 1 to the half of the rows with the smallest ellipsoid that is found.

    Each random subset is refitted on its nearest half, and judged by the volume of the ellipsoid
    through its median distance.
    """
    roots = fit.roots
    rows = len(roots)
    half = (rows + varying + 1) // 2
    best_roots = np.empty(rows)
    least_volume = math.inf
    state = variable(RANDOM_SEED)

    for _subset in range(_SUBSETS):
        state = _draw_subset(roots, varying + 1, state)
        refit(scaled, fit, 1.0)
        measure(scaled, fit)
        keep_nearest(fit.distances, half, roots)
        log_determinant, _ = refit(scaled, fit, 1.0)
        measure(scaled, fit)

        middle = median(fit.distances, fit.scratch)
        log_volume = math.log(max(middle, 1e-300)) + log_determinant / max(varying, 1)
        if log_volume < least_volume - 1e-9:
            least_volume = log_volume
            for i in range(rows):
                best_roots[i] = roots[i]

    for i in range(rows):
        roots[i] = best_roots[i]


@subkernel
def _draw_subset(roots: Floats, count: int, state: int) -> int:
    """Give the weight 1 to `count` random rows. Return the state of the random numbers."""
    for i in range(len(roots)):
        roots[i] = 0.0
    while count > 0:
        state = next_random(state)
        row = state % len(roots)
        if roots[row] == 0.0:
            roots[row] = 1.0
            count -= 1
    return state


@subkernel
def _iterate(scaled: Scaled, fit: Fit, biweight: Biweight) -> None:
    """Run the rounds of the M-estimator, starting from the rows that `fit.roots` picks."""
    distances = fit.distances
    roots = fit.roots
    rows = len(roots)

    _, rank = refit(scaled, fit, 1.0)
    for step in range(_MOST_ROUNDS):
        measure(scaled, fit)
        half = (rows + max(rank, 1) + 1) // 2
        middle = select(distances, half - 1, fit.scratch)
        # Where most rows sit on the centre, the floor on the variances is the only scale left.
        has_spread = middle > 1e-9
        stretch = biweight.middle[rank] / middle if has_spread else 0.9

        flat = biweight.flat[rank]
        ramp = biweight.ramp[rank]
        largest_change = 0.0
        weighted_squares = 0.0
        for i in range(rows):
            square = distances[i] * stretch
            root = _root_weight(math.sqrt(square), flat, ramp)
            largest_change = max(largest_change, abs(root * root - roots[i] * roots[i]))
            weighted_squares += root * root * square if root > 0.0 else 0.0
            roots[i] = root

        total_weight = weighted_moments(scaled.data, roots, fit.mean, fit.covariance, fit.white)
        if has_spread:
            rescale(fit.covariance, max(rank, 1) * total_weight / weighted_squares)
        _, rank = factorise(fit.covariance, scaled.floor, fit.whitener)
        if step > 0 and largest_change <= _TOLERANCE:
            break


@kernel(inline="always")
def _root_weight(distance: float, flat: float, ramp: float) -> float:
    """Return the square root of the translated biweight."""
    if distance <= flat:
        return 1.0
    if distance < flat + ramp:
        return 1.0 - ((distance - flat) / ramp) ** 2
    return 0.0
