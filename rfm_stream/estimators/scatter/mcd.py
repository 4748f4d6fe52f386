"""Minimum covariance determinant from deterministic starts, then repeated reweighting.

1. The first start is the half of the rows nearest to the columns' medians. A concentration step
   (Rousseeuw and Van Driessen, 1999) replaces them with the half nearest to their own fit.
2. Keep every row inside the 0.975 ellipsoid, refit, and repeat until the kept rows stay the same.
   Distant outliers then leave no bias, whatever their share.
3. If a group of outliers hides among the kept rows, start again without it (see starts.py).
"""

import math
from functools import cache

import numpy as np
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import squared_lengths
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
from rfm_stream.estimators.scatter.starts import start_without_hidden
from rfm_stream.jit import kernel

NAME = "mcd"
TASK = "scatter"
DESCRIPTION = "reweighted minimum covariance determinant"
BREAKDOWN = 0.5

_COVERAGE = 0.975
_NORMAL_QUANTILE = 1.959963984540054
_CUTOFF, _KEPT_FACTOR, _HALF_FACTOR = range(3)
_MOST_STEPS = 30
_MOST_STARTS = 3


def estimate(windows: Floats, estimates: Floats) -> None:
    """(windows, rows, columns) into the leading floats of each row of `estimates`."""
    _estimate_all(windows, constants(*windows.shape[1:]), estimates)


@cache
def constants(rows: int, columns: int) -> Floats:
    """By rank: the chi-square cut-off, and the factors that undo trimming to it and to half."""
    rank = np.maximum(np.arange(columns + 1), 1)
    half = np.minimum((rows + rank + 1) // 2 / rows, _COVERAGE)
    cutoff = chdtri(rank, 1 - _COVERAGE)
    kept_factor = _COVERAGE / chdtr(rank + 2, cutoff)
    half_factor = half / chdtr(rank + 2, chdtri(rank, 1 - half))
    return np.column_stack([cutoff, kept_factor, half_factor])


@kernel
def _estimate_all(windows: Floats, table: Floats, estimates: Floats) -> None:
    fit = new_fit(windows.shape[1], windows.shape[2])
    for w in range(len(windows)):
        fit_mcd(fit, load(fit, windows[w]), table)
        save(fit, estimates[w])


@kernel
def fit_mcd(fit: Fit, live: int, table: Floats) -> None:
    """Fit a loaded window, of which `live` columns are not flat."""
    rows = len(fit.roots)
    half = min(rows, (rows + live + 1) // 2)
    squared_lengths(fit.data, fit.distances)
    for start in range(_MOST_STARTS):
        rank = _concentrate(fit, half, start > 0)
        # Generous at first, so that the kept rows are always approached from outside.
        refit(fit, table[rank, _HALF_FACTOR] * (1.0 + 1.0 / (4.0 + rank)))
        rank, kept = _reweight(fit, half, rank, table, start > 0)
        if start == _MOST_STARTS - 1 or not start_without_hidden(fit, half, rank):
            # The remaining bias on normal rows, as `python -m benchmarks.accuracy bias` shows it.
            rescale(fit, kept / (kept + 0.3 + 0.7 / max(rank, 1)))
            break


@kernel
def _measure(fit: Fit, penalised: bool) -> None:
    measure(fit)
    if penalised:
        distances, penalties = fit.distances, fit.penalties
        for i in range(len(distances)):
            distances[i] += penalties[i]


@kernel
def _concentrate(fit: Fit, half: int, penalised: bool) -> int:
    """Until the determinant falls by under 2% in a step. Returns the rank."""
    previous, rank = math.inf, 0
    for _ in range(_MOST_STEPS):
        keep_nearest(fit, half)
        log_determinant, rank = refit(fit, 1.0)
        if previous - log_determinant < 0.02:
            break
        previous = log_determinant
        _measure(fit, penalised)
    return rank


@kernel
def _f_quantile(rank: int, spare: float) -> float:
    """Paulson's approximation to the 0.975 quantile of F(rank, spare)."""
    a, b = 2.0 / (9.0 * rank), 2.0 / (9.0 * spare)
    z2 = _NORMAL_QUANTILE**2
    lead, middle = (1.0 - b) ** 2 - z2 * b, (1.0 - a) * (1.0 - b)
    return ((middle + math.sqrt(middle**2 - lead * ((1.0 - a) ** 2 - z2 * a))) / lead) ** 3


@kernel
def cutoffs(chi_square: float, rank: int, kept: int) -> tuple[float, float]:
    """The 0.975 limits of the squared distance of a kept row and of a row left out.

    A kept row pulls the fit towards itself. Both limits say the same of a row's distance to the
    fit of the *other* rows, which has an F distribution, so small windows do not shrink.
    """
    spare = max(kept - 1 - rank, 2)
    others = float(spare + rank)
    limit = chi_square * _f_quantile(rank, float(spare)) / _f_quantile(rank, 1e12) / spare
    return others * others / (others + 1.0) * limit / (1.0 + limit), limit * (
        others**2 - 1
    ) / others


@kernel
def _reweight(fit: Fit, half: int, rank: int, table: Floats, penalised: bool) -> tuple[int, int]:
    """Returns the rank and the number of rows kept."""
    distances, roots = fit.distances, fit.roots
    rows = len(roots)
    kept = half
    for step in range(_MOST_STEPS):
        _measure(fit, penalised and step < 2)
        inside, outside = cutoffs(table[rank, _CUTOFF], max(rank, 1), kept)
        if step == 0:
            inside = outside
        kept = changed = 0
        for i in range(rows):
            keep = distances[i] <= (inside if roots[i] > 0.0 else outside)
            changed += keep != (roots[i] > 0.0)
            kept += keep
            roots[i] = 1.0 if keep else 0.0
        if changed == 0 and step > (1 if penalised else 0):
            break
        if kept < half:
            keep_nearest(fit, half)
            kept = half
        rank = refit(fit, table[rank, _KEPT_FACTOR] * kept / max(kept - 1, 1))[1]
    return rank, kept
