"""Minimum covariance determinant from deterministic starts, then repeated reweighting.

1. The first start is the half of the rows nearest to the columns' medians. A concentration step
   (Rousseeuw and Van Driessen, 1999) replaces them with the half nearest to their own fit.
2. Keep every row inside the 0.975 ellipsoid, refit, and repeat until the kept rows stay the same.
   Distant outliers then leave no bias, whatever their share.
3. If a group of outliers hides among the kept rows, start again without it (see starts.py).
4. Correct the covariance for the small bias that remains on normal rows.

Nothing is random. The start is not chosen by the least determinant, because a tight group of
outliers together with a thin tube of clean rows often has a smaller one than the clean rows do.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import squared_lengths
from rfm_stream.estimators.scatter.fit import (
    Fit,
    Scaled,
    keep_nearest,
    load,
    measure,
    new_fit,
    new_scaled,
    refit,
    rescale,
    save,
)
from rfm_stream.estimators.scatter.starts import least_normal_direction, start_without_hidden
from rfm_stream.jit import kernel, subkernel

NAME = "mcd"
TASK = "scatter"
DESCRIPTION = "reweighted minimum covariance determinant"
BREAKDOWN = 0.5

_COVERAGE = 0.975
_NORMAL_QUANTILE = 1.959963984540054  # at _COVERAGE
_SETTLED = 0.02  # concentration ends when the log determinant falls by less
_MOST_STEPS = 30
_MOST_STARTS = 3


class McdConstants(NamedTuple):
    """What theory gives for normal rows. Each array is indexed by the rank of the covariance."""

    cutoff: Floats  # the chi-square quantile at _COVERAGE
    kept_factor: Floats  # the consistency factor of the rows within that cut-off
    half_factor: Floats  # and that of the nearest half


def estimate(windows: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`."""
    _, rows, columns = windows.shape
    _estimate_all(windows, constants(rows, columns), estimates)


@cache
def constants(rows: int, columns: int) -> McdConstants:
    rank = np.maximum(np.arange(columns + 1), 1)
    cutoff = chdtri(rank, 1 - _COVERAGE)
    kept_factor = _COVERAGE / chdtr(rank + 2, cutoff)

    half_share = np.minimum((rows + rank + 1) // 2 / rows, _COVERAGE)
    half_factor = half_share / chdtr(rank + 2, chdtri(rank, 1 - half_share))
    return McdConstants(cutoff, kept_factor, half_factor)


@kernel
def _estimate_all(windows: Floats, theory: McdConstants, estimates: Floats) -> None:
    _, rows, columns = windows.shape
    scaled = new_scaled(rows, columns)
    fit = new_fit(rows, columns)
    for w in range(len(windows)):
        varying = load(windows[w], scaled, fit.distances, fit.scratch)
        fit_mcd(scaled, fit, varying, theory)
        save(scaled, fit, estimates[w])


# As a kernel of its own, this would make numba compile all that it calls once more.
@kernel(inline="always")
def fit_mcd(scaled: Scaled, fit: Fit, varying: int, theory: McdConstants) -> None:
    """Fit a loaded window, of which `varying` columns are not flat."""
    distances = fit.distances
    roots = fit.roots
    rows = len(roots)
    half = min(rows, (rows + varying + 1) // 2)
    along = np.empty(rows)
    penalties = np.empty(rows)  # added to the distances of a group that hid from an earlier start

    squared_lengths(scaled.data, distances)
    for start in range(_MOST_STARTS):
        is_restart = start > 0

        # Step 1: concentrate.
        previous = math.inf
        for _ in range(_MOST_STEPS):
            keep_nearest(distances, half, roots)
            log_determinant, rank = refit(scaled, fit, 1.0)
            if previous - log_determinant < _SETTLED:
                break
            previous = log_determinant
            measure(scaled, fit)
            if is_restart:
                _penalise(distances, penalties)

        # Step 2: reweight. The first fit is generous, so that the kept rows are always approached
        # from outside.
        refit(scaled, fit, theory.half_factor[rank] * (1.0 + 1.0 / (4.0 + rank)))
        kept = half
        least_steps = 2 if is_restart else 1
        for step in range(_MOST_STEPS):
            measure(scaled, fit)
            if is_restart and step < least_steps:
                _penalise(distances, penalties)

            if_kept, if_left_out = cutoffs(theory.cutoff[rank], max(rank, 1), kept)
            if step == 0:
                if_kept = if_left_out
            kept, changed = _keep_within(distances, if_kept, if_left_out, roots)
            if changed == 0 and step >= least_steps:
                break

            if kept < half:
                keep_nearest(distances, half, roots)
                kept = half
            _, rank = refit(scaled, fit, theory.kept_factor[rank] * kept / max(kept - 1, 1))

        # Step 3: look for a hidden group.
        if start == _MOST_STARTS - 1:
            break
        statistic = least_normal_direction(fit.white, roots, distances, along)
        if statistic < min(10.0 + rank, 2.0 + rows / 50):
            break
        if not start_without_hidden(along, roots, half, distances, penalties):
            break

    # Step 4. The factor was fitted by simulation on normal rows with 1 to 50 columns.
    # `python -m benchmarks.accuracy bias` shows what bias is left.
    rescale(fit.covariance, kept / (kept + 0.3 + 0.7 / max(rank, 1)))


@kernel(inline="always")
def _penalise(distances: Floats, penalties: Floats) -> None:
    for i in range(len(distances)):
        distances[i] += penalties[i]


@subkernel
def _keep_within(
    distances: Floats, if_kept: float, if_left_out: float, roots: Floats
) -> tuple[int, int]:
    """Keep each row that is within its limit. Return how many are, and how many changed sides."""
    kept = 0
    changed = 0
    for i in range(len(roots)):
        was_kept = roots[i] > 0.0
        limit = if_kept if was_kept else if_left_out
        is_kept = distances[i] <= limit
        roots[i] = 1.0 if is_kept else 0.0
        kept += is_kept  # without branches, for the vector units
        changed += is_kept != was_kept
    return kept, changed


@subkernel
def cutoffs(chi_square: float, rank: int, kept: int) -> tuple[float, float]:
    """Return the 0.975 limits of the squared distance of a kept row and of a row left out.

    A kept row pulls the fit towards itself, so its limit is a Beta quantile, and the other is an F
    quantile. Both judge a row against the fit of the *other* rows, so small windows do not shrink.
    """
    spare = max(kept - 1 - rank, 2)
    others = float(spare + rank)
    # Dividing by its own limit for many rows cancels most of the approximation's error.
    limit = chi_square * _f_quantile(rank, float(spare)) / _f_quantile(rank, 1e12) / spare
    if_kept = others * others / (others + 1.0) * limit / (1.0 + limit)
    if_left_out = limit * (others**2 - 1) / others
    return if_kept, if_left_out


@subkernel
def _f_quantile(rank: int, spare: float) -> float:
    """Return Paulson's approximation to the 0.975 quantile of F(rank, spare).

    The quantile's cube root is the larger solution of a quadratic equation.
    """
    a = 2.0 / (9.0 * rank)
    b = 2.0 / (9.0 * spare)
    z_squared = _NORMAL_QUANTILE**2
    leading = (1.0 - b) ** 2 - z_squared * b
    middle = (1.0 - a) * (1.0 - b)
    constant = (1.0 - a) ** 2 - z_squared * a
    cube_root = (middle + math.sqrt(middle**2 - leading * constant)) / leading
    return cube_root**3
