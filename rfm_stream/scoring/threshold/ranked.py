"""Samples that are taken by rank, and what they tell of all their windows' rows.

A few rows at random say little of a tail, so the threshold would depend on the order of the rows.
A *ranked* sample takes rows at even steps, from the nearest to the window's estimate to the
farthest. Each row is as likely to be taken as any other, so it serves wherever a random one does.
But its distances from that estimate are also the quantiles of the whole window's distances.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.numerics import GOLDEN_RATIO
from rfm_stream.jit import kernel, subkernel
from rfm_stream.scoring.threshold.calibration import CleanQuantiles


def ranked_rows(windows: Floats, distances: Floats, trimmed: Floats, count: int) -> Floats:
    """Take `count` rows of each window, nearest first. `trimmed` is each one's share left out."""
    window = windows.shape[1]
    steps = np.arange(count) + _first_steps(trimmed, window)[:, None]
    ranks = (steps * (window / count)).astype(np.int64)

    each_window = np.arange(len(windows))[:, None]
    return windows[each_window, distances.argsort(axis=1)[each_window, ranks]]


def clean_quantiles(
    own: Floats, fused: Floats, trimmed: Floats, window: int
) -> CleanQuantiles | None:
    """Return the quantiles of the clean rows' distances from the fused result.

    `own` and `fused` are the samples' distances from their windows' estimates and from that result,
    as (windows, rows). The first give the shape of the law, and the second its place and scale.
    That needs the two to agree closely. Where they do not, as under drift, return None.
    Both get sorted.
    """
    middle, upper = _quantiles(own, fused, trimmed, _first_steps(trimmed, window))
    if not 0 < middle < upper:
        return None
    return CleanQuantiles(middle, upper, rows=round((1 - trimmed).sum() * window))


def left_out(trimmed: Floats, window: int, count: int) -> Flags:
    """Mark the rows of ranked samples that their windows did not keep, as (windows, rows)."""
    steps = np.arange(count) + _first_steps(trimmed, window)[:, None]
    return steps / count >= 1 - trimmed[:, None]


def _first_steps(trimmed: Floats, window: int) -> Floats:
    """Say how far into the first step each sample begins.

    It varies from window to window, so that every rank is met. It follows from the estimate, so
    that the ranks can be known again.
    """
    return (0.5 + np.rint(trimmed * window) * GOLDEN_RATIO) % 1


@kernel
def _quantiles(
    own: Floats, fused: Floats, trimmed: Floats, first_steps: Floats
) -> tuple[float, float]:
    """Return the median and the upper quantile, or zeros."""
    windows, count = own.shape
    middle = 0.0
    upper = 0.0

    # Sums over the kept rows, of x = log(own) and y = log(fused).
    rows = 0
    sum_x = 0.0
    sum_y = 0.0
    sum_xx = 0.0
    sum_yy = 0.0
    sum_xy = 0.0
    for w in range(windows):
        _sort_pairs(own[w], fused[w])
        kept_share = 1.0 - trimmed[w]
        kept = min(count, math.ceil(kept_share * count - first_steps[w]))
        clean = min(1.0, kept_share / tuning.KEPT_OF_CLEAN) * count
        middle += _log_at(own[w], 0.5 * clean - first_steps[w]) / windows
        upper += _log_at(own[w, : max(kept, 2)], tuning.UPPER * clean - first_steps[w]) / windows

        # The log of a small distance is far out, and would drown the others.
        for i in range(kept // 4, kept):
            x = math.log(max(own[w, i], 1e-9))
            y = math.log(max(fused[w, i], 1e-9))
            rows += 1
            sum_x += x
            sum_y += y
            sum_xx += x * x
            sum_yy += y * y
            sum_xy += x * y

    spread_x = math.sqrt(max(sum_xx - sum_x * sum_x / rows, 0.0))
    spread_y = math.sqrt(max(sum_yy - sum_y * sum_y / rows, 0.0))
    together = sum_xy - sum_x * sum_y / rows
    if min(spread_x, spread_y) < 1e-3 or together < tuning.ALIKE * spread_x * spread_y:
        return 0.0, 0.0

    # The two scales are taken to be equal, unless they differ by over two standard errors.
    correlation = min(together / (spread_x * spread_y), 1.0)
    doubt = 2.0 * math.sqrt((1.0 - correlation * correlation) / rows)
    gap = spread_y / spread_x - 1.0
    slope = 1.0 + math.copysign(max(abs(gap) - doubt, 0.0), gap)
    intercept = (sum_y - slope * sum_x) / rows
    return math.exp(intercept + slope * middle), math.exp(intercept + slope * upper)


@subkernel
def _sort_pairs(keys: Floats, values: Floats) -> None:
    """Sort by insertion, which is quick since they are nearly in order."""
    for i in range(1, len(keys)):
        key = keys[i]
        value = values[i]
        place = i
        while place > 0 and keys[place - 1] > key:
            keys[place] = keys[place - 1]
            values[place] = values[place - 1]
            place -= 1
        keys[place] = key
        values[place] = value


@subkernel
def _log_at(distances: Floats, place: float) -> float:
    """Interpolate the log of the distance at this place among them."""
    below = min(max(int(place), 0), len(distances) - 2)
    low = math.log(max(distances[below], 1e-9))
    high = math.log(max(distances[below + 1], 1e-9))
    return low + (place - below) * (high - low)
