"""Trim to a safe core of curves, then take back every curve that fits it.

1. Each point is put on its own robust scale. The core is the curves nearest to the median curve.
2. A curve gets three distances: along the leading axes of the kept curves, each in its own robust
   scale, along the worst one of them or the direction of those left out, and away from the axes.
   Each half of the window is measured on the other's axes, so a kept curve looks no closer than
   one left out, however long curves are.
3. Curves within strict cut-offs on all are kept, and step 2 is repeated until few change.
4. The estimate is the mean and covariance of the curves within wide cut-offs.

The first and last cut-off follow from the distances, whose cube roots are close to normal.
"""

import math

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.concentration import variable
from rfm_stream.estimators.curves.operator import mean_of, save
from rfm_stream.estimators.curves.subspace import inner, leading_axes, orthonormalise, products
from rfm_stream.estimators.scaling import clip, least_deviation, standardise
from rfm_stream.estimators.selection import count_up_to, select
from rfm_stream.jit import kernel

NAME = "reweighted"
TASK = "curves"
DESCRIPTION = "a trimmed core of curves, and all others that fit it"
BREAKDOWN = "--trim"
DEFAULT_TRIM = 0.5
_MOST_AXES = 10
_CURVES_AN_AXIS = 5
_MANY = 100  # with fewer curves, one more test would cost too many clean ones
_ROUNDS = 6
_STRICT, _WIDE = 2.0, 3.3  # normal quantiles
_STRICT_IN_ONE, _WIDE_IN_ONE = 2.6, 3.8  # standard deviations along any one axis
_TYPICAL_DEVIATIONS = 4.0
_ROUNDING = 1e-10  # a variance below this, on the robust scale, is taken for rounding


@kernel
def _shuffled(count: int) -> Ints:
    """The same order every time, so that no period or trend in a window separates its halves."""
    order, state = np.empty(count, dtype=np.int64), 20180405
    for i in range(count):
        state = state * 48271 % 2147483647
        other = state % (i + 1)
        order[i] = order[other]
        order[other] = i
    return order


@kernel
def _scaled(window: Floats, order: Ints) -> Floats:
    """The curves in that order, on robust scales, without the points where all are equal.

    A point where most are equal has no scale of its own, as at dusk for solar power. It counts as
    0, unless it deviates several times as far as a typical curve does anywhere. A point where
    many are equal counts as 0 too, up to several of its own scales.
    """
    count, length = window.shape
    centres, scales, points = np.empty(length), np.empty(length), np.empty(length, dtype=np.int64)
    values, spare, scratch = np.empty(count), np.empty(count), np.empty(count)
    largest, ignored, live = np.zeros(count), np.empty(length), 0
    for j in range(length):
        varies = False
        for i in range(count):
            values[i] = window[i, j]
            varies |= window[i, j] != window[0, j]
        if varies:
            centres[live], scale, step = standardise(values, spare, scratch)
            least = least_deviation(values, 0.0, 1.0, spare, scratch) if step < 0.5 * scale else 0.0
            scales[live] = scale * max(least, 1.0)
            ignored[live] = 0.0 if scale > 0.0 and least == 0.0 else _TYPICAL_DEVIATIONS
            points[live] = j
            live += 1
    for i in range(count):
        for j in range(live):
            largest[i] = max(largest[i], clip(abs(window[i, points[j]] - centres[j]), 1e307))
    typical = select(largest, count // 2, scratch)
    for j in range(live):
        scales[j] = 1.0 / max(scales[j] if scales[j] > 0.0 else typical, 1e-300)
    curves = np.zeros((count, max(live, 1)))
    for i in range(count):
        for j in range(live):
            value = clip((window[order[i], points[j]] - centres[j]) * scales[j], 1e30)
            curves[i, j] = value if abs(value) > ignored[j] else 0.0
    return curves


@kernel
def _centred(curves: Floats, chosen: Flags, mean: Floats) -> Floats:
    centred, count = np.empty(curves.shape), 0
    for i in range(len(curves)):
        if chosen[i]:
            for j in range(len(mean)):
                centred[count, j] = curves[i, j] - mean[j]
            count += 1
    return centred[:count]


@kernel
def _add_robust_squares(scores: Floats, kept: Flags, total: Floats, worst: Floats) -> None:
    """Outliers among the kept curves make an axis of their own, where a median exposes them."""
    values, scratch, count = np.empty(len(scores)), np.empty(len(scores)), 0
    for i in range(len(scores)):
        values[count] = scores[i]
        count += kept[i]
    values = values[:count]
    centre, mean_square = select(values, count // 2, scratch), 0.0
    for i in range(count):
        values[i] = (values[i] - centre) ** 2
        mean_square += values[i] / count
    variance = max(2.198 * select(values, count // 2, scratch), mean_square / 16, _ROUNDING)
    for i in range(len(scores)):
        square = (scores[i] - centre) ** 2 / variance
        total[i], worst[i] = total[i] + square, max(worst[i], square)


@kernel
def _towards_the_rest(curves: Floats, kept: Flags, mean: Floats) -> Floats:
    """The mean direction of the curves left out. A group of them that is not far shows along it."""
    direction, offset = np.zeros((1, len(mean))), np.empty((1, len(mean)))
    only = variable(0)
    for i in range(len(curves)):
        if not kept[i]:
            for j in range(len(mean)):
                offset[only, j] = curves[i, j] - mean[j]
            inverse = 1.0 / math.sqrt(inner(offset, only, offset, only) + _ROUNDING)
            for j in range(len(mean)):
                direction[only, j] += offset[only, j] * inverse
    orthonormalise(direction)
    return direction


@kernel
def _measure(curves: Floats, kept: Flags, along: Floats, worst: Floats, away: Floats) -> int:
    """Squared distances of step 2. Returns the number of axes."""
    count, length = curves.shape
    half, mean, everyone = count // 2, np.empty(length), np.empty(count, dtype=np.bool_)
    first = second = 0
    for i in range(count):
        along[i], worst[i], everyone[i] = 0.0, 0.0, True
        first += kept[i] and i < half
        second += kept[i] and i >= half
    axes = min(length, _MOST_AXES, min(first, second) // _CURVES_AN_AXIS)
    if axes == 0:  # too few curves to learn a shape from
        mean_of(curves, kept, mean)
        centred = _centred(curves, everyone, mean)
        for i in range(count):
            away[i] = inner(centred, i, centred, i)
        return axes
    for side in range(2):
        start, end = (0, half) if side else (half, count)
        other_start, other_end = (half, count) if side else (0, half)
        others, chosen = curves[other_start:other_end], kept[other_start:other_end]
        mean_of(others, chosen, mean)
        centred = _centred(curves[start:end], everyone, mean)
        scores = products(leading_axes(_centred(others, chosen, mean), axes), centred)
        rest = away[start:end]
        if count >= _MANY:
            aside = products(_towards_the_rest(others, chosen, mean), centred)[0]
            _add_robust_squares(aside, kept[start:end], np.zeros(len(rest)), worst[start:end])
        for i in range(len(rest)):
            rest[i] = inner(centred, i, centred, i)
        for axis in range(axes):
            _add_robust_squares(scores[axis], kept[start:end], along[start:end], worst[start:end])
            for i in range(len(rest)):
                rest[i] -= scores[axis, i] ** 2
    return axes


@kernel
def _cut_offs(squares: Floats, clean: int, freedom: int) -> tuple[float, float]:
    """The strict and the wide one, from the `clean` least squares and all that follow closely.

    Neither is below that of a chi-square with `freedom` degrees of freedom.
    """
    scratch, doubt = np.empty(len(squares)), 1.0 + 5.0 / len(squares)
    least_spread = math.sqrt(2.0 / (9.0 * freedom)) * freedom ** (1 / 3) if freedom else 0.0
    least_middle = max(freedom - 2.0 / 3.0, _ROUNDING) ** (1 / 3)
    while True:
        middle = max(select(squares, clean // 2, scratch), 0.0) ** (1 / 3)
        upper = max(select(squares, 4 * clean // 5, scratch), 0.0) ** (1 / 3)
        spread, middle = max((upper - middle) / 0.8416, least_spread), max(middle, least_middle)
        reach = _WIDE * doubt * spread
        before, clean = clean, count_up_to(squares, len(squares), (middle + reach) ** 3)
        if clean <= before + before // 200:
            return (middle + _STRICT * spread) ** 3, (middle + reach * min(doubt**2, 1.2)) ** 3


@kernel
def _keep_within(distances: Floats, limits: tuple[float, float, float], kept: Flags) -> int:
    """Returns how many curves changed sides. None does if under a quarter would be left."""
    fits, size, changed = np.empty(len(kept), dtype=np.bool_), 0, 0
    for i in range(len(kept)):
        along, worst, away = distances[0, i], distances[1, i], distances[2, i]
        fits[i] = (along <= limits[0]) & (worst <= limits[1]) & (away <= limits[2])
        size += fits[i]
    if 4 * size >= len(kept):
        for i in range(len(kept)):
            changed, kept[i] = changed + (fits[i] != kept[i]), fits[i]
    return changed


@kernel
def _reweight(curves: Floats, core: int, kept: Flags) -> None:
    count = len(curves)
    distances = np.empty((3, count))
    along, worst, away = distances[0], distances[1], distances[2]
    for i in range(count):
        away[i] = inner(curves, i, curves, i)
    limit = select(away, core - 1, along)
    for i in range(count):
        kept[i] = away[i] <= limit
    if limit == 0.0:  # most curves are one and the same
        return
    doubt = 1.0 + 15.0 / count  # a scale from few curves is uncertain
    for _ in range(_ROUNDS):
        axes = _measure(curves, kept, along, worst, away)
        strict_along, wide_along = _cut_offs(along, core, axes)
        strict_away, wide_away = _cut_offs(away, core, variable(0))
        strict = strict_along, (_STRICT_IN_ONE * doubt) ** 2, strict_away
        if _keep_within(distances, strict, kept) <= count // 50:
            break
    _keep_within(distances, (wide_along, (_WIDE_IN_ONE * doubt) ** 2, wide_away), kept)


@kernel
def estimate(windows: Floats, trim: float, estimates: Floats) -> None:
    _, count, length = windows.shape
    core = min(count, int((1.0 - trim) * count + 1e-9) + 1)
    order = _shuffled(count)
    chosen, kept = np.empty(count, dtype=np.bool_), np.empty(count, dtype=np.bool_)
    for w in range(len(windows)):
        _reweight(_scaled(windows[w], order), core, chosen)
        for i in range(count):
            kept[order[i]] = chosen[i]
        mean_of(windows[w], kept, estimates[w, :length])
        save(windows[w], kept, variable(1), estimates[w])
