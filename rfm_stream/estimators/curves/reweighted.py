"""Trim to a safe core of curves, then take back every curve that fits it.

1. Each point is put on its own robust scale. The core is the curves nearest to the median curve.
2. A curve gets three distances to the kept curves: along their leading axes, along the worst single
   direction, and away from the axes (see distances.py).
3. Curves within strict cut-offs on all three are kept, and step 2 is repeated until few change.
4. The estimate is the mean and covariance of the curves within wide cut-offs.

The first and last cut-off follow from the distances, whose cube roots are close to normal.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.curves.distances import ROUNDING, CurveDistances, measure
from rfm_stream.estimators.curves.operator import core_size, save
from rfm_stream.estimators.curves.subspace import inner
from rfm_stream.estimators.curves.weekly import without_weekly_pattern
from rfm_stream.estimators.numerics import RANDOM_SEED, average, clip, next_random, variable
from rfm_stream.estimators.scaling import standardise
from rfm_stream.estimators.selection import count_up_to, select
from rfm_stream.jit import kernel, subkernel

NAME = "reweighted"
TASK = "curves"
DESCRIPTION = "a trimmed core of curves, and all others that fit it"
BREAKDOWN = "--trim"
DEFAULT_TRIM = 0.5

_ROUNDS = 6
# Normal quantiles, for the cube roots of the distances along all axes and away from them.
_STRICT = 2.0
_WIDE = 3.3
# Standard deviations along any one direction.
_STRICT_IN_ONE = 2.6
_WIDE_IN_ONE = 3.8
_NORMAL_FOUR_FIFTHS = 0.8416  # the normal quantile at 0.8
_IGNORED_WITHIN = 4.0  # scales, at a point where many curves are equal


class _Limits(NamedTuple):
    """The most that each of a kept curve's `CurveDistances` may be."""

    along: float
    worst: float
    away: float


def estimate(windows: Floats, trim: float, estimates: Floats) -> None:
    """Estimate each of (windows, curves, points) into the first floats of a row of `estimates`."""
    _estimate_all(windows, windows, trim, estimates)


def estimate_days(windows: Floats, trim: float, estimates: Floats) -> None:
    """Do the same for curves that follow each other, and so may have a weekly pattern."""
    judged = np.array([without_weekly_pattern(window) for window in windows])
    _estimate_all(windows, judged, trim, estimates)


@kernel
def _estimate_all(windows: Floats, judged: Floats, trim: float, estimates: Floats) -> None:
    """The curves to keep are chosen by how they look in `judged`."""
    _, count, length = windows.shape
    core = core_size(count, trim)
    order = _shuffled(count)
    kept_in_order = np.empty(count, dtype=np.bool_)
    kept = np.empty(count, dtype=np.bool_)

    for w in range(len(windows)):
        _reweight(_scaled(judged[w], order), core, kept_in_order)
        for i in range(count):
            kept[order[i]] = kept_in_order[i]
        average(windows[w], kept, variable(0), estimates[w, :length])
        save(windows[w], kept, variable(1), estimates[w])


@subkernel
def _shuffled(count: int) -> Ints:
    """Return a fixed random order, so that no period or trend in a window separates its halves."""
    order = np.empty(count, dtype=np.int64)
    state = RANDOM_SEED
    for i in range(count):
        state = next_random(state)
        other = state % (i + 1)
        order[i] = order[other]
        order[other] = i
    return order


@subkernel
def _scaled(window: Floats, order: Ints) -> Floats:
    """Return the curves in that order, on robust scales, without the points where all are equal.

    A point where most are equal has no scale of its own, as at dusk for solar power. It counts as
    0, unless it deviates several times as far as a typical curve does anywhere. A point where
    many are equal counts as 0 too, up to several of its own scales.
    """
    count, length = window.shape
    values = np.empty(count)
    spare = np.empty(count)
    scratch = np.empty(count)

    # These describe the points that vary, of which there are `varying`.
    points = np.empty(length, dtype=np.int64)
    centres = np.empty(length)
    scales = np.empty(length)
    ignored_within = np.empty(length)
    varying = 0
    for j in range(length):
        varies = False
        for i in range(count):
            values[i] = window[i, j]
            varies |= window[i, j] != window[0, j]
        if not varies:
            continue

        column = standardise(values, spare, scratch)
        is_smooth = column.scale > 0.0 and column.least == 0.0
        points[varying] = j
        centres[varying] = column.centre
        scales[varying] = column.scale * max(column.least, 1.0)
        ignored_within[varying] = 0.0 if is_smooth else _IGNORED_WITHIN
        varying += 1

    largest_deviations = np.empty(count)
    for i in range(count):
        largest = 0.0
        for j in range(varying):
            largest = max(largest, clip(abs(window[i, points[j]] - centres[j]), 1e307))
        largest_deviations[i] = largest
    typical = select(largest_deviations, count // 2, scratch)

    inverses = np.empty(varying)
    for j in range(varying):
        scale = scales[j] if scales[j] > 0.0 else typical
        inverses[j] = 1.0 / max(scale, 1e-300)

    curves = np.empty((count, max(varying, 1)))
    for i in range(count):
        curves[i, 0] = 0.0  # stays if no point varies
        for j in range(varying):
            value = clip((window[order[i], points[j]] - centres[j]) * inverses[j], 1e30)
            curves[i, j] = value if abs(value) > ignored_within[j] else 0.0
    return curves


@subkernel
def _reweight(curves: Floats, core: int, kept: Flags) -> None:
    """Choose the curves to keep, starting from the `core` nearest to the median curve."""
    count = len(curves)
    squares = np.empty(count)
    for i in range(count):
        squares[i] = inner(curves, i, curves, i)
    limit = select(squares, core - 1, np.empty(count))
    for i in range(count):
        kept[i] = squares[i] <= limit
    if limit == 0.0:  # most curves are one and the same
        return

    distances = CurveDistances(np.empty(count), np.empty(count), np.empty(count))
    doubt = 1.0 + 15.0 / count  # a scale from few curves is uncertain
    for _ in range(_ROUNDS):
        axis_count = measure(curves, kept, distances)
        strict_along, wide_along = _cut_offs(distances.along, core, axis_count)
        strict_away, wide_away = _cut_offs(distances.away, core, variable(0))
        strict = _Limits(strict_along, (_STRICT_IN_ONE * doubt) ** 2, strict_away)
        changed = _keep_within(distances, strict, kept)
        if changed <= count // 50:
            break

    wide = _Limits(wide_along, (_WIDE_IN_ONE * doubt) ** 2, wide_away)
    _keep_within(distances, wide, kept)


@subkernel
def _cut_offs(squares: Floats, clean: int, freedom: int) -> tuple[float, float]:
    """Return the strict and the wide cut-off of these squared distances.

    A normal law is fitted to the cube roots of the `clean` least, and of all that follow closely.
    Neither cut-off is below that of a chi-square with `freedom` degrees of freedom.
    """
    count = len(squares)
    scratch = np.empty(count)
    doubt = 1.0 + 5.0 / count

    # Wilson and Hilferty's approximation to the cube root of that chi-square.
    least_middle = max(freedom - 2.0 / 3.0, ROUNDING) ** (1 / 3)
    least_spread = 0.0
    if freedom > 0:
        least_spread = math.sqrt(2.0 / (9.0 * freedom)) * freedom ** (1 / 3)

    while True:
        middle = max(select(squares, clean // 2, scratch), 0.0) ** (1 / 3)
        upper = max(select(squares, 4 * clean // 5, scratch), 0.0) ** (1 / 3)
        spread = max((upper - middle) / _NORMAL_FOUR_FIFTHS, least_spread)
        middle = max(middle, least_middle)
        reach = _WIDE * doubt * spread

        before = clean
        clean = count_up_to(squares, count, (middle + reach) ** 3)
        if clean <= before + before // 200:
            break

    strict = (middle + _STRICT * spread) ** 3
    wide = (middle + reach * min(doubt**2, 1.2)) ** 3
    return strict, wide


@subkernel
def _keep_within(distances: CurveDistances, limits: _Limits, kept: Flags) -> int:
    """Keep the curves within all limits, and return how many changed sides.

    None does if under a quarter would be left.
    """
    count = len(kept)
    fits = np.empty(count, dtype=np.bool_)
    fitting = 0
    for i in range(count):
        fits[i] = (
            (distances.along[i] <= limits.along)
            & (distances.worst[i] <= limits.worst)
            & (distances.away[i] <= limits.away)
        )
        if fits[i]:
            fitting += 1
    if 4 * fitting < count:
        return 0

    changed = 0
    for i in range(count):
        if fits[i] != kept[i]:
            changed += 1
        kept[i] = fits[i]
    return changed
