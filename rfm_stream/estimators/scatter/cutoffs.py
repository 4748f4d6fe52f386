"""How far a row may lie from a fit and still be kept: as far as 97.5% of the clean rows do.

For normal rows theory says how far that is. Real rows often have longer tails. Theory's cut-off
would peel those away layer by layer, down to a core that differs from window to window. So where
the distances are clearly wider spread than normal ones, the cut-off follows their own law.

All distances here are squared.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import variable
from rfm_stream.estimators.selection import count_up_to, select
from rfm_stream.estimators.tail_law import (
    AT_COUNTED,
    AT_LIMIT,
    AT_UPPER,
    NORMAL,
    beyond_upper,
    log_quantiles,
)
from rfm_stream.jit import subkernel

COVERAGE = 0.975
_NORMAL_QUANTILE = 1.959963984540054  # at COVERAGE
_FRINGE = 2.0  # times the cut-off: so far does a long tail show as a crowd of rows


class Theory(NamedTuple):
    """What is known of clean rows. Each array is indexed by the rank of the covariance."""

    cutoff: Floats  # the chi-square quantile at COVERAGE
    kept_factor: Floats  # the consistency factor of the normal rows within that cut-off
    half_factor: Floats  # and that of the nearest half
    laws: Floats  # the `log_quantiles` of their distances


class Cutoffs(NamedTuple):
    """A kept row pulls the fit towards itself, so its limit is the lower one."""

    if_kept: float
    if_left_out: float


def theory_of(rows: int, columns: int) -> Theory:
    rank = np.maximum(np.arange(columns + 1), 1)
    cutoff = chdtri(rank, 1 - COVERAGE)
    kept_factor = COVERAGE / chdtr(rank + 2, cutoff)

    half_share = np.minimum((rows + rank + 1) // 2 / rows, COVERAGE)
    half_factor = half_share / chdtr(rank + 2, chdtri(rank, 1 - half_share))
    return Theory(cutoff, kept_factor, half_factor, _laws(columns))


@cache
def _laws(columns: int) -> Floats:
    ranks = np.maximum(np.arange(columns + 1), 1).tolist()
    return np.array([log_quantiles(rank, 1 - COVERAGE, tuning.HEAVIEST_KEPT) for rank in ranks])


@subkernel
def normal_cutoffs(chi_square: float, rank: int, kept: int) -> Cutoffs:
    """Return the cut-offs of normal rows: a Beta quantile if kept, and an F quantile if not.

    Both judge a row against the fit of the *other* rows, so small windows do not shrink.
    """
    spare = max(kept - 1 - rank, 2)
    others = float(spare + rank)
    # Dividing by its own limit for many rows cancels most of the approximation's error.
    limit = chi_square * _f_quantile(rank, float(spare)) / _f_quantile(rank, 1e12) / spare
    if_kept = others * others / (others + 1.0) * limit / (1.0 + limit)
    if_left_out = limit * (others**2 - 1) / others
    return Cutoffs(if_kept, if_left_out)


@subkernel
def has_crowded_fringe(distances: Floats, cutoff: float) -> bool:
    """Return whether more rows lie just beyond the cut-off than normal ones would.

    This quick test spares most normal windows `fitted_cutoffs`.
    """
    rows = len(distances)
    inside = count_up_to(distances, rows, cutoff)
    fringe = count_up_to(distances, rows, _FRINGE * cutoff) - inside
    expected = (1.0 - COVERAGE) * inside
    return fringe > expected + 2.0 * math.sqrt(expected)


@subkernel
def fitted_cutoffs(
    distances: Floats, roots: Floats, law: Floats, normal: Cutoffs, scratch: Floats
) -> Cutoffs:
    """Return the cut-offs of the law that the distances follow, or `normal` if that could be it."""
    rows = len(distances)
    kept = rows - count_up_to(roots, rows, 0.0)

    # Each kept row's distance becomes what it would be if that row were left out.
    unpulled = np.empty(rows)
    for i in range(rows):
        pull = roots[i] * distances[i] / kept
        unpulled[i] = distances[i] / max(1.0 - pull, 0.01)

    # Fit the law to the clean rows, count those anew by it, and repeat until no more are found.
    clean = kept
    while True:
        middle = select(unpulled, clean // 2, scratch)
        upper = select(unpulled, int(tuning.UPPER * clean), scratch)
        if middle <= 1e-18 * upper:  # most rows are equal, so there is no shape to fit
            return normal
        width = 0.5 * math.log(upper / middle)
        reach = upper * math.exp(2.0 * beyond_upper(law, width, variable(AT_COUNTED)))
        found = min(rows, int(count_up_to(unpulled, rows, reach) / tuning.COUNTED))
        if found <= clean + tuning.SETTLED * rows:
            break
        clean = found

    if width <= law[NORMAL, AT_UPPER] * (1.0 + tuning.WIDER_BY_CHANCE / math.sqrt(clean)):
        return normal
    limit = upper * math.exp(2.0 * beyond_upper(law, width, variable(AT_LIMIT)))
    if limit <= normal.if_left_out:
        return normal
    return Cutoffs(limit / (1.0 + limit / kept), limit)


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
