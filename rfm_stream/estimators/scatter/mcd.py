"""Minimum covariance determinant from deterministic starts, then repeated reweighting.

1. The first start is the half of the rows nearest to the columns' medians. A concentration step
   (Rousseeuw and Van Driessen, 1999) replaces them with the half nearest to their own fit.
2. Keep every row inside the 0.975 ellipsoid (see cutoffs.py), refit, and repeat until the kept rows
   stay the same. Distant outliers then leave no bias, whatever their share.
3. If a group of outliers hides among the kept rows, start again without it (see starts.py). In a
   window of many columns, such a group is taken out beforehand (see screening.py).
4. Correct the covariance for the small bias that remains on normal rows.

Nothing is random. The start is not chosen by the least determinant, because a tight group of
outliers together with a thin tube of clean rows often has a smaller one than the clean rows do.
"""

import math
from functools import lru_cache

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import squared_lengths
from rfm_stream.estimators.scatter.columns import (
    Scaled,
    allow_for_rounding,
    coarse_count,
    keep_departures,
    load,
    new_scaled,
)
from rfm_stream.estimators.scatter.cutoffs import (
    Cutoffs,
    Theory,
    fitted_cutoffs,
    has_crowded_fringe,
    normal_cutoffs,
    theory_of,
)
from rfm_stream.estimators.scatter.fit import (
    Fit,
    keep_nearest,
    measure,
    new_fit,
    refit,
    rescale,
    save,
)
from rfm_stream.estimators.scatter.layout import scatter_layout
from rfm_stream.estimators.scatter.screening import is_wide, rows_apart
from rfm_stream.estimators.scatter.shelf import take_in_shelf
from rfm_stream.estimators.scatter.starts import MANY_COLUMNS, hidden_group, start_without
from rfm_stream.estimators.selection import count_up_to
from rfm_stream.jit import kernel, subkernel

NAME = "mcd"
TASK = "scatter"
DESCRIPTION = "reweighted minimum covariance determinant"
BREAKDOWN = 0.5
RANKS = True  # `estimate` returns distances, by which its windows are sampled

_SETTLED = 0.02  # concentration ends when the log determinant falls by less
_MOST_STEPS = 30
_MOST_STARTS = 3

cached_theory = lru_cache(maxsize=256)(theory_of)


def estimate(windows: Floats, estimates: Floats) -> Floats:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`.

    Return the squared distance of each window's rows from its own estimate.
    """
    count, rows, columns = windows.shape
    distances = np.empty((count, rows))
    if is_wide(rows, columns):
        for w in range(count):
            distances[w] = _estimate_screened(windows[w], estimates[w : w + 1])
    else:
        _estimate_all(windows, cached_theory(rows, columns), estimates, distances)
    return distances


def _estimate_screened(window: Floats, estimates: Floats) -> Floats:
    """Estimate one window without the rows that lie apart. Their distance is infinite."""
    rows, columns = window.shape
    is_apart = rows_apart(window)
    others = window[~is_apart]
    their_distances = np.empty((1, len(others)))
    _estimate_all(others[None], cached_theory(len(others), columns), estimates, their_distances)

    trimmed_at = scatter_layout(columns).trimmed
    kept = round((1 - estimates[0, trimmed_at]) * len(others))
    estimates[0, trimmed_at] = (rows - kept) / rows
    distances = np.full(rows, np.inf)
    distances[~is_apart] = their_distances[0]
    return distances


@kernel
def _estimate_all(windows: Floats, theory: Theory, estimates: Floats, distances: Floats) -> None:
    _, rows, columns = windows.shape
    scaled = new_scaled(rows, columns)
    fit = new_fit(rows, columns)
    for w in range(len(windows)):
        varying = load(windows[w], scaled, fit.distances, fit.scratch)
        fit_mcd(scaled, fit, varying, theory)
        save(scaled, fit, estimates[w])
        for i in range(rows):
            distances[w, i] = fit.distances[i]


# As kernels of their own, this and its steps would make numba compile all that they call once more.
@kernel(inline="always")
def fit_mcd(scaled: Scaled, fit: Fit, varying: int, theory: Theory) -> None:
    """Fit a loaded window, of which `varying` columns are not flat."""
    rows = len(fit.roots)
    half = min(rows, (rows + varying + 1) // 2)
    along = np.empty(rows)
    penalties = np.empty(rows)  # added to the distances of a group that hid from an earlier start

    # The few values of a coarse column would look like groups, so the search leaves those out.
    coarse = coarse_count(scaled)
    white = fit.white[coarse:]
    columns = scaled.data[coarse:]

    squared_lengths(scaled.data, fit.distances)
    kept = 0
    rank = varying
    for start in range(_MOST_STARTS):
        in_force = penalties if start > 0 else penalties[:0]
        # If most rows are still kept without a hidden group, they need no concentrating.
        factor = theory.kept_factor[rank]
        if kept < half:
            rank = _concentrate(scaled, fit, half, varying, in_force)
            # Generous, so that the kept rows are always approached from outside.
            factor = theory.half_factor[rank] * (1.0 + 1.0 / (4.0 + rank))
        kept, rank = _reweight(scaled, fit, half, factor, theory, in_force)

        if start == _MOST_STARTS - 1:
            break
        hump = hidden_group(white, columns, fit.roots, fit.distances, half, along)
        if hump.size == 0:
            break
        kept = start_without(hump, along, fit.roots, fit.distances, penalties)

    # The factor was fitted by simulation on normal rows with 1 to 50 columns.
    # `python -m benchmarks.accuracy bias` shows what bias is left.
    rescale(fit.covariance, kept / (kept + 0.3 + 0.7 / max(rank, 1)))


@kernel(inline="always")
def _concentrate(scaled: Scaled, fit: Fit, half: int, varying: int, penalties: Floats) -> int:
    """Take step 1, from the rows' distances to a start. Return the rank of the fit."""
    previous = math.inf
    allows_for_rounding = False
    for _ in range(_MOST_STEPS):
        keep_nearest(fit.distances, half, fit.roots)
        keep_departures(scaled, fit.distances, fit.roots, fit.scratch)
        log_determinant, rank = refit(scaled, fit, 1.0)
        if rank < varying and not allows_for_rounding:
            allow_for_rounding(scaled)
            allows_for_rounding = True
        if previous - log_determinant < _SETTLED:
            break
        previous = log_determinant
        measure(scaled, fit)
        _penalise(fit.distances, penalties)
    return rank


@kernel(inline="always")
def _reweight(
    scaled: Scaled, fit: Fit, half: int, factor: float, theory: Theory, penalties: Floats
) -> tuple[int, int]:
    """Take step 2, from the kept rows and their consistency `factor`.

    Return the number of rows kept, and the rank of their fit.
    """
    distances = fit.distances
    roots = fit.roots
    rows = len(roots)
    least_steps = 2 if len(penalties) else 1
    may_be_long_tailed = False
    is_long_tailed = False
    may_have_shelf = True

    kept = rows - count_up_to(roots, rows, 0.0)
    for step in range(_MOST_STEPS):
        _, rank = refit(scaled, fit, factor)
        measure(scaled, fit)
        if step < least_steps:
            _penalise(distances, penalties)

        cutoffs = normal_cutoffs(theory.cutoff[rank], max(rank, 1), kept)
        if step == 0:
            cutoffs = Cutoffs(cutoffs.if_left_out, cutoffs.if_left_out)
        elif may_be_long_tailed or has_crowded_fringe(distances, cutoffs.if_left_out):
            may_be_long_tailed = True
            normal = cutoffs
            cutoffs = fitted_cutoffs(distances, roots, theory.laws[rank], normal, fit.scratch)
            is_long_tailed = cutoffs.if_left_out > normal.if_left_out

        changed = _keep_within(distances, cutoffs, roots)
        # The last few rows move the fit little, and are slow to settle in these cases.
        is_slow = is_long_tailed or rank > MANY_COLUMNS
        may_change = int(tuning.SETTLED * rows) if is_slow else 0
        if changed <= may_change and step >= least_steps:
            if not (may_have_shelf and take_in_shelf(fit, cutoffs.if_left_out)):
                break
            may_have_shelf = False
        if rows - count_up_to(roots, rows, 0.0) < half:
            keep_nearest(distances, half, roots)
        if step == 0:
            keep_departures(scaled, distances, roots, fit.scratch)
        kept = rows - count_up_to(roots, rows, 0.0)
        factor = theory.kept_factor[rank] * kept / max(kept - 1, 1)
    return kept, rank


@subkernel
def _penalise(distances: Floats, penalties: Floats) -> None:
    for i in range(len(penalties)):
        distances[i] += penalties[i]


@subkernel
def _keep_within(distances: Floats, cutoffs: Cutoffs, roots: Floats) -> int:
    """Keep each row that is within its cut-off. Return how many changed sides."""
    changed = 0
    for i in range(len(roots)):
        was_kept = roots[i] > 0.0
        limit = cutoffs.if_kept if was_kept else cutoffs.if_left_out
        is_kept = distances[i] <= limit
        roots[i] = 1.0 if is_kept else 0.0
        changed += is_kept != was_kept  # without a branch, for the vector units
    return changed
