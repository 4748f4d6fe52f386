"""Keep one long-tailed column from hiding outliers in the others.

Its tail raises the threshold for all. So that column's own scale is stretched, and the threshold
is calibrated again. Its own limit never rises by this, since its tail may be a group of outliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats


class Thresholds(NamedTuple):
    calibrated: float
    normal: float  # what theory gives for normal rows


class Stretched(NamedTuple):
    stretch: Floats | None  # the factor on each column's scale, if any needs one
    threshold: float  # that goes with them


def even_out(
    sample: Floats,
    distances: Floats,
    centre: Floats,
    deviations: Floats,
    thresholds: Thresholds,
    recalibrate: Callable[[Floats], float],
) -> Stretched:
    """Stretch the long-tailed columns. `recalibrate` gives the threshold under some factors."""
    threshold = thresholds.calibrated
    unchanged = Stretched(None, threshold)
    if threshold <= tuning.LONG_TAIL * thresholds.normal:
        return unchanged

    rows = sample[distances <= threshold]
    if len(rows) < tuning.TAIL_ROWS or np.count_nonzero(deviations > 0) < 2:
        return unchanged
    factors = _tail_factors(rows, centre, deviations)
    if factors.max() <= tuning.LONG_TAIL:
        return unchanged

    lowered = min(max(recalibrate(factors), thresholds.normal), threshold)
    if lowered < threshold:
        return Stretched(np.minimum(factors, threshold / lowered), lowered)
    return Stretched(None, lowered)


def _tail_factors(rows: Floats, centre: Floats, deviations: Floats) -> Floats:
    """Say how many times as far as the shortest tail that of each column reaches."""
    varying = deviations > 0
    with np.errstate(over="ignore"):
        offsets = np.minimum(np.abs(rows[:, varying] - centre[varying]) / deviations[varying], 1e6)

    # The quantile of each column is among the cells that it has, since NaN is ordered last.
    cells = (~np.isnan(offsets)).sum(axis=0)
    ranks = (tuning.TAIL_LEVEL * cells).astype(np.int64)
    partitioned = np.partition(offsets, np.unique(ranks), axis=0)
    tails = partitioned[ranks, np.arange(len(ranks))]
    tails[ranks < tuning.FEW_DISTANCES] = tuning.NORMAL_TAIL  # too many of its cells are missing

    shortest = max(tails.min(), tuning.NORMAL_TAIL)
    factors = np.ones(len(deviations))
    factors[varying] = np.maximum(tails / shortest, 1.0)
    factors[factors < tuning.TAIL_BY_CHANCE] = 1.0
    return factors
