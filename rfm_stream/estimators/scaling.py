"""Put each column on its own robust scale, so that units and offsets cannot matter.

- The scale is the median absolute deviation, times 1.4826 to match a normal standard deviation.
- A column of counts or of coarse readings has a `step`. Ties then say nothing about its spread,
  and its scale is at least half a step.
- A value that fills a large minority of the rows, as of an idle or saturated sensor, would draw
  a fit onto itself. The other rows then set the least standard deviation.
- Any other column with one value in more than half of its rows is flat: its scale is 0.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.selection import count_up_to, median, select
from rfm_stream.jit import kernel

_MAD_TO_SD = 1.482602218505602
_LARGEST = 1e307
_PROBES = 48  # values among which such a one is looked for
_LEAST_SHARE = 0.6  # of the other rows' scale
_FARTHEST = 1e60  # scaled values stop here, so that their squares and sums stay finite


@kernel
def clip(value: float, limit: float) -> float:
    """Into [-limit, limit]. NaN, which only an overflow makes here, becomes `limit`."""
    value = value if value < limit else limit
    return value if value > -limit else -limit


@kernel
def _count_near(values: Floats, target: float, slack: float) -> int:
    size = len(values)
    return count_up_to(values, size, target + slack) - count_up_to(values, size, target - slack)


@kernel
def lattice_step(values: Floats, centre: float) -> float:
    """The distance between neighbouring values if they repeat on a grid, or else 0.

    Two repeated values alone could be a stuck sensor and an error code. So a grid needs a third
    point, or a step of exactly 1, as flags and counts have.
    """
    common = max(3, len(values) // 50)
    exact = 0
    for i in range(len(values)):
        exact += values[i] == centre
    if 0 < exact < common or (exact == 0 and _repeats_nothing(values)):
        return 0.0
    step = math.inf
    for i in range(len(values)):
        gap = abs(values[i] - centre)
        step = min(step, gap if gap > 0.0 else math.inf)
    if step > _LARGEST / 4:
        return 0.0
    if exact == 0:  # the centre lies midway between two values
        centre, step = centre - step, 2.0 * step
    slack = 0.01 * step
    above, below = (
        _count_near(values, centre + step, slack),
        _count_near(values, centre - step, slack),
    )
    if above + below < common or _count_near(values, centre, slack) + exact < common:
        return 0.0
    beyond = _count_near(values, centre + 2 * step, slack)
    beyond += _count_near(values, centre - 2 * step, slack)
    return step if step == 1.0 or min(above, below) > 0 or beyond > 0 else 0.0


@kernel
def _repeats_nothing(values: Floats) -> bool:
    """A quick test: none of the first few values occurs again."""
    for j in range(min(4, len(values))):
        same = 0
        for i in range(len(values)):
            same += values[i] == values[j]
        if same > 1:
            return False
    return True


@kernel
def robust_scale(
    values: Floats, centre: float, step: float, deviations: Floats, scratch: Floats
) -> float:
    """`deviations` and `scratch` are as long as `values`, and are overwritten."""
    for i in range(len(values)):
        deviations[i] = clip(abs(values[i] - centre), _LARGEST)
    return max(_MAD_TO_SD * select(deviations, len(values) // 2, scratch), 0.5 * step)


@kernel
def least_deviation(
    values: Floats, centre: float, scale: float, deviations: Floats, scratch: Floats
) -> float:
    """0, unless one value near the centre fills from a sixth to half of the rows."""
    size, tie, most = len(values), centre, 0
    probes = scratch[: min(size, _PROBES)]
    for at in range(len(probes)):
        probes[at] = values[at * size // len(probes)]
    for probe in probes:
        same = 0
        for other in probes:
            same += other == probe
        if same > most and abs(probe - centre) <= scale:
            tie, most = probe, same
    if most < 2:
        return 0.0
    others = 0
    for value in values:
        deviations[others] = clip(abs(value - centre), _LARGEST)
        others += value != tie
    if size - others < max(size // 6, 8) or 2 * others < size:
        return 0.0
    return _LEAST_SHARE * _MAD_TO_SD * select(deviations[:others], others // 2, scratch)


@kernel
def standardise(values: Floats, deviations: Floats, scratch: Floats) -> tuple[float, float, float]:
    """Scale one column in place. Returns its median, scale and step. A flat one becomes zeros."""
    centre = median(values, scratch)
    step = lattice_step(values, centre)
    scale = robust_scale(values, centre, step, deviations, scratch)
    if scale < 1e-300:
        for i in range(len(values)):
            values[i] = 0.0
        return centre, 0.0, 0.0
    inverse = 1.0 / scale
    for i in range(len(values)):
        values[i] = clip((values[i] - centre) * inverse, _FARTHEST)
    return centre, scale, step


def finite(values: Floats) -> Floats:
    """As `numpy.nan_to_num`, which is slow to find that there is nothing to do."""
    is_finite = np.count_nonzero(np.isfinite(values)) == values.size
    return values if is_finite else np.nan_to_num(values)
