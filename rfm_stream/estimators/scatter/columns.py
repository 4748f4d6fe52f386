"""A window on the robust scales of its columns, with an allowance for those that are not smooth.

- In a *sparse* column one value fills most rows, and yet the *departures* from it belong, as those
  of a flag do. A typical departure counts as two standard deviations.
- In a *flat* column any departure is a glitch. It has no say in the fit.
- A *coarse* column is sparse, or holds counts on a wide grid. These come first, so that the other
  columns are judged given them.

No rule here depends on a column's unit or origin.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.numerics import clip, variable
from rfm_stream.estimators.scaling import FARTHEST, standardise
from rfm_stream.estimators.selection import count_up_to, select
from rfm_stream.jit import subkernel

_PROBES = 48  # values whose neighbours tell a column's last digit


class Scaled(NamedTuple):
    """A window's columns, the coarse ones first."""

    data: Floats  # (columns, rows)
    origins: Ints  # where each column is in the window
    centre: Floats
    scale: Floats  # 0 for a flat column
    floor: Floats  # the least variance that distances assume in a column, given those before it
    least: Floats  # the least variance of a column in which one value is common
    is_coarse: Flags
    is_sparse: Flags
    is_glitch: Flags  # of each row: whether it is far in too many columns to be a departure


@subkernel
def new_scaled(rows: int, columns: int) -> Scaled:
    return Scaled(
        data=np.empty((columns, rows)),
        origins=np.empty(columns, dtype=np.int64),
        centre=np.empty(columns),
        scale=np.empty(columns),
        floor=np.empty(columns),
        least=np.empty(columns),
        is_coarse=np.empty(columns, dtype=np.bool_),
        is_sparse=np.empty(columns, dtype=np.bool_),
        is_glitch=np.empty(rows, dtype=np.bool_),
    )


@subkernel
def load(window: Floats, scaled: Scaled, deviations: Floats, scratch: Floats) -> int:
    """Fill `scaled` from a window, and return the number of columns that are not flat.

    `deviations` and `scratch` hold one float a row, and are overwritten.
    """
    rows, columns = window.shape
    smooth = variable(0)
    for j in range(columns):
        values = scaled.data[j]
        for i in range(rows):
            values[i] = window[i, j]

        column = standardise(values, deviations, scratch)
        is_tied = column.scale <= 0.5 * column.step  # one value fills most rows
        scaled.origins[j] = j
        scaled.centre[j] = column.centre
        scaled.scale[j] = 0.0 if is_tied else column.scale
        scaled.floor[j] = 1.0 if is_tied else (0.5 * column.step / column.scale) ** 2
        scaled.least[j] = column.least**2
        scaled.is_coarse[j] = not is_tied and column.step >= 0.5 * column.scale
        scaled.is_sparse[j] = False
        smooth += not is_tied

    varying = smooth
    if smooth < columns:
        _mark_glitches(window, scaled, smooth)
        for j in range(columns):
            if scaled.scale[j] == 0.0:
                varying += _scale_if_sparse(window, scaled, j, deviations, scratch)
    _put_coarse_first(scaled)
    return varying


@subkernel
def coarse_count(scaled: Scaled) -> int:
    count = 0
    for is_coarse in scaled.is_coarse:
        count += is_coarse
    return count


@subkernel
def keep_departures(scaled: Scaled, distances: Floats, roots: Floats, scratch: Floats) -> None:
    """Keep at least the nearer half of each sparse column's departures.

    A fit without them could never learn how the other columns move with that one.
    """
    rows = len(roots)
    for j in range(len(scaled.data)):
        if not scaled.is_sparse[j]:
            continue
        theirs = np.empty(rows)
        count = 0
        for i in range(rows):
            departs = scaled.data[j, i] != 0.0 and not scaled.is_glitch[i]
            theirs[i] = distances[i] if departs else 1e301
            count += departs

        limit = select(theirs, (count - 1) // 2, scratch) * (1.0 + tuning.TIE)
        for i in range(rows):
            roots[i] = 1.0 if theirs[i] <= limit else roots[i]


@subkernel
def allow_for_rounding(scaled: Scaled) -> None:
    """Let each rounded column be off by half of its last digit.

    A total of rounded values is exact in most rows and one digit off in the others. Without this,
    a fit would take the exact ones for the only clean rows.
    """
    columns, rows = scaled.data.shape
    probes = min(rows, _PROBES)
    for j in range(columns):
        values = scaled.data[j]
        digit = math.inf
        ties = -probes  # each probe equals itself
        for probe in range(probes):
            value = values[probe * rows // probes]
            for i in range(rows):
                gap = abs(values[i] - value)
                ties += gap == 0.0
                digit = min(digit, gap if gap > 0.0 else math.inf)
        if ties > 0 and digit < tuning.FINE:
            scaled.floor[j] = max(scaled.floor[j], 0.25 * digit * digit)


@subkernel
def _mark_glitches(window: Floats, scaled: Scaled, smooth: int) -> None:
    """Mark the rows that are far in most of the `smooth` columns, or absurdly far in one."""
    rows, columns = window.shape
    for i in range(rows):
        far = 0
        farthest = 0.0
        departures = 0
        for j in range(columns):
            if scaled.scale[j] > 0.0:
                far += abs(scaled.data[j, i]) > tuning.FAR_CELL
                farthest = max(farthest, abs(scaled.data[j, i]))
            else:
                departures += window[i, j] != scaled.centre[j]
        is_far = far > max(1, smooth // 2) or farthest > tuning.ABSURD_CELL
        # Without a smooth column to tell by, a glitch is a row that departs in every column.
        scaled.is_glitch[i] = is_far or 1 < columns == departures


@subkernel
def _scale_if_sparse(
    window: Floats, scaled: Scaled, j: int, sizes: Floats, scratch: Floats
) -> bool:
    """Scale a column that mostly holds one value, and return whether it is sparse and not flat."""
    rows = len(window)
    centre = scaled.centre[j]
    count = 0
    for i in range(rows):
        sizes[count] = clip(abs(window[i, j] - centre), 1e307)
        count += window[i, j] != centre and not scaled.is_glitch[i]

    scale = 0.5 * _typical_departure(sizes[:count], rows, scratch)
    is_sparse = scale > 1e-300
    for i in range(rows):
        scaled.data[j, i] = clip((window[i, j] - centre) / scale, FARTHEST) if is_sparse else 0.0
    scaled.scale[j] = scale if is_sparse else 0.0
    scaled.is_sparse[j] = is_sparse
    scaled.is_coarse[j] = is_sparse
    return is_sparse


@subkernel
def _typical_departure(sizes: Floats, rows: int, scratch: Floats) -> float:
    """Return the typical size of a column's departures, or 0 if they are glitches.

    They belong if most are of one size, as those of a flag are, or if the least size recurs and is
    not far below the others, as with counts. They also belong if there are enough of them and they
    begin near 0, as rainfall does.
    """
    count = len(sizes)
    if count < tuning.LEAST_FLAGGED:
        return 0.0
    middle = select(sizes, (count - 1) // 2, scratch)

    is_flag = _repeats(sizes, middle) >= max(tuning.LEAST_FLAGGED, 0.5 * count)
    least = select(sizes, variable(0), scratch)
    is_count = _repeats(sizes, least) >= tuning.LEAST_FLAGGED and middle < 10.5 * least
    are_enough = count >= max(tuning.LEAST_DEPARTURES, tuning.DEPARTING_SHARE * rows)
    small = count_up_to(sizes, count, 0.51 * middle)
    if not (is_flag or is_count or (are_enough and 10 * small >= count)):
        return 0.0
    # Sizes are often skewed, so it is an upper one, among those that the median vouches for.
    near = count_up_to(sizes, count, 4.5 * middle)
    return select(sizes, 4 * (near - 1) // 5, scratch)


@subkernel
def _repeats(sizes: Floats, size: float) -> int:
    """Count the sizes that equal this one, but for rounding."""
    up_to = count_up_to(sizes, len(sizes), size * (1.0 + 1e-6))
    return up_to - count_up_to(sizes, len(sizes), size * (1.0 - 1e-6))


@subkernel
def _put_coarse_first(scaled: Scaled) -> None:
    place = 0
    for j in range(len(scaled.data)):
        if not scaled.is_coarse[j]:
            continue
        for values in (scaled.centre, scaled.scale, scaled.floor, scaled.least):
            values[place], values[j] = values[j], values[place]
        for flags in (scaled.is_coarse, scaled.is_sparse):
            flags[place], flags[j] = flags[j], flags[place]
        scaled.origins[place], scaled.origins[j] = scaled.origins[j], scaled.origins[place]
        data = scaled.data
        for i in range(data.shape[1]):
            data[place, i], data[j, i] = data[j, i], data[place, i]
        place += 1
