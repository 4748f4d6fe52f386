"""Put each column on its own robust scale, so that units and offsets cannot matter.

- The scale is the median absolute deviation, times 1.4826 to match a normal standard deviation.
- A column of counts or of coarse readings has a `step`. Ties then say nothing about its spread,
  and its scale is at least half a step.
- A value that fills a large minority of the rows, as of an idle or saturated sensor, would draw
  a fit onto itself. The other rows then set the least standard deviation.
- Any other column with one value in more than half of its rows is flat: its scale is 0.
"""

import math
from typing import NamedTuple

from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import clip
from rfm_stream.estimators.selection import count_up_to, median, select
from rfm_stream.jit import kernel, subkernel

_MAD_TO_SD = 1.482602218505602
_LARGEST_DEVIATION = 1e307
_PROBES = 48  # values among which that of an idle sensor is looked for
_LEAST_SHARE = 0.6  # of the other rows' scale
FARTHEST = 1e60  # scaled values stop here, so that their squares and sums stay finite


class ColumnScale(NamedTuple):
    """How `standardise` scaled a column."""

    centre: float  # the median
    scale: float  # 0 for a flat column
    step: float  # between the values of a grid, or 0
    least: float  # the `least_deviation` of the scaled values, or 0 for a coarse grid


@kernel
def standardise(values: Floats, deviations: Floats, scratch: Floats) -> ColumnScale:
    """Scale one column in place. A flat one becomes zeros.

    `deviations` and `scratch` are as long as `values`, and are overwritten.
    """
    centre = median(values, scratch)
    step = lattice_step(values, centre)
    scale = robust_scale(values, centre, step, deviations, scratch)
    if scale < 1e-300:
        for i in range(len(values)):
            values[i] = 0.0
        return ColumnScale(centre, 0.0, 0.0, 0.0)

    inverse = 1.0 / scale
    for i in range(len(values)):
        values[i] = clip((values[i] - centre) * inverse, FARTHEST)

    least = 0.0
    if step < 0.5 * scale:  # on a coarser grid, every value is a common one
        least = least_deviation(values, 0.0, 1.0, deviations, scratch)
    return ColumnScale(centre, scale, step, least)


@subkernel
def robust_scale(
    values: Floats, centre: float, step: float, deviations: Floats, scratch: Floats
) -> float:
    """Return the scale about `centre`, and leave the absolute deviations in `deviations`."""
    for i in range(len(values)):
        deviations[i] = clip(abs(values[i] - centre), _LARGEST_DEVIATION)
    median_deviation = select(deviations, len(values) // 2, scratch)
    return max(_MAD_TO_SD * median_deviation, 0.5 * step)


@subkernel
def lattice_step(values: Floats, centre: float) -> float:
    """Return the distance between neighbouring values if they repeat on a grid, or else 0.

    A value that fills most rows, and one other, could be a stuck sensor and an error code. So
    there a grid needs a third point, or a step of exactly 1, as flags and counts have.
    """
    common = max(3, len(values) // 50)
    on_centre = _count_equal(values, centre)
    if 0 < on_centre < common:
        return 0.0
    if on_centre == 0:
        # A quick test spares smooth columns the rest: none of the first few values occurs again.
        repeats = 0
        for i in range(min(4, len(values))):
            repeats = max(repeats, _count_equal(values, values[i]))
        if repeats <= 1:
            return 0.0

    step = math.inf
    for i in range(len(values)):
        gap = abs(values[i] - centre)
        step = min(step, gap if gap > 0.0 else math.inf)
    if step > _LARGEST_DEVIATION / 4:
        return 0.0
    if on_centre == 0:  # the centre lies midway between two values
        centre -= step
        step *= 2.0

    slack = 0.01 * step
    above = _count_near(values, centre + step, slack)
    below = _count_near(values, centre - step, slack)
    if above + below < common or _count_near(values, centre, slack) + on_centre < common:
        return 0.0

    beyond = _count_near(values, centre + 2 * step, slack)
    beyond += _count_near(values, centre - 2 * step, slack)
    has_third_point = min(above, below) > 0 or beyond > 0
    is_stuck = 2 * on_centre > len(values)
    return step if step == 1.0 or has_third_point or not is_stuck else 0.0


@subkernel
def least_deviation(
    values: Floats, centre: float, scale: float, deviations: Floats, scratch: Floats
) -> float:
    """Return the least standard deviation that a fit may give this column.

    It is 0, unless one value within `scale` of the centre fills from a sixth to half of the rows.
    """
    size = len(values)
    probes = scratch[: min(size, _PROBES)]
    for i in range(len(probes)):
        probes[i] = values[i * size // len(probes)]

    commonest = centre
    most_repeats = 0
    for i in range(len(probes)):
        if _count_equal(probes, probes[i]) < 2 or abs(probes[i] - centre) > scale:
            continue
        repeats = _count_equal(values, probes[i])  # in all rows, so that their order has no say
        if repeats > most_repeats:
            commonest = probes[i]
            most_repeats = repeats
    if most_repeats < 2:
        return 0.0

    others = 0
    for i in range(size):
        deviations[others] = clip(abs(values[i] - centre), _LARGEST_DEVIATION)
        if values[i] != commonest:
            others += 1
    if size - others < max(size // 6, 8) or 2 * others < size:
        return 0.0
    return _LEAST_SHARE * _MAD_TO_SD * select(deviations[:others], others // 2, scratch)


@subkernel
def _count_equal(values: Floats, target: float) -> int:
    count = 0
    for i in range(len(values)):
        if values[i] == target:
            count += 1
    return count


@subkernel
def _count_near(values: Floats, target: float, slack: float) -> int:
    size = len(values)
    return count_up_to(values, size, target + slack) - count_up_to(values, size, target - slack)
