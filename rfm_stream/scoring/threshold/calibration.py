"""The outlier threshold, from the distances of sampled rows to the fused result.

Clean rows are taken to follow a multivariate t distribution, with tails between the normal ones
and those of 5 degrees of freedom. Anything heavier counts as outliers.

1. Take the nearest half of the distances to be clean.
2. Fit the scale and the tail at the median and the 0.9 quantile of the clean distances.
3. Count the rows inside the fitted 0.99 quantile, take those for 99% of the clean ones, and repeat
   step 2 until the count settles. Counts and coarse readings give distances in lumps, so there the
   count reaches a grid step further.
4. The threshold is the fitted quantile that a share `sensitivity` of clean rows exceeds.
"""

import math
from functools import cache, lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.numerics import GOLDEN_RATIO, variable
from rfm_stream.estimators.selection import count_up_to
from rfm_stream.estimators.tail_law import (
    AT_COUNTED,
    AT_LIMIT,
    AT_UPPER,
    HEAVIEST,
    NORMAL,
    TAILS,
    beyond_upper,
    log_quantiles,
)
from rfm_stream.jit import kernel, subkernel


class CleanQuantiles(NamedTuple):
    """Two quantiles of the clean rows' distances."""

    middle: float
    upper: float
    rows: int  # that stand behind them


def check_sensitivity(sensitivity: float) -> None:
    if not (isinstance(sensitivity, Real) and 0 < sensitivity < 0.5):
        raise SettingsError(
            f"sensitivity is the share of clean rows that may be flagged, above 0 and below 0.5, "
            f"not {sensitivity!r}: try {tuning.SENSITIVITY}"
        )


def sample_positions(window: int, count: int | None = None) -> Ints:
    """Say which rows of a window to keep for calibration: spread out, but with no period."""
    if count is None:
        count = min(tuning.SAMPLED, max(tuning.LEAST_SAMPLED, window // 10))
    count = min(window, count)

    # One row comes from each of `count` stretches.
    edges = np.arange(count + 1) * window // count
    offsets = np.arange(1, count + 1) ** 2 * GOLDEN_RATIO % 1
    return edges[:-1] + (offsets * np.diff(edges)).astype(np.int64)


def calibrate(
    distances: Floats,
    dimensions: int,
    sensitivity: float,
    expected: float | None = None,
    step: float = 0.0,
) -> float:
    """Return the distance that a share `sensitivity` of clean rows exceeds. Sort `distances`.

    Distances are not squared, and under half of them are outliers. `dimensions` is the degrees of
    freedom that they would have on normal data. `expected` is the threshold that theory gives, if
    there is one: it stands unless the sample is large enough to contradict it. `step` is what
    `grid_step` gives for the rows.

    >>> rows = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> rows[:2000] += 10
    >>> distances = np.linalg.norm(rows, axis=1)
    >>> int((distances > calibrate(distances.copy(), 5, 0.001))[:2000].sum())
    2000
    """
    distances.sort()
    logs = _log_quantiles(max(dimensions, 1), sensitivity)
    return _threshold(distances, logs, expected or 0.0, step)


def calibrate_on(
    clean: CleanQuantiles, dimensions: int, sensitivity: float, expected: float, step: float
) -> float:
    """Do as `calibrate` does, where the clean rows' quantiles are known already."""
    logs = _log_quantiles(max(dimensions, 1), sensitivity)
    return _clear_of_step(_quantile_of_law(clean, logs, AT_LIMIT, expected), step)


@lru_cache(maxsize=4096)
def normal_threshold(rank: int, rows: int, sensitivity: float) -> float:
    """Return Hotelling's limit for a new normal row, if the model is an estimate from `rows`."""
    spare = max(rows - rank, tuning.LEAST_SPARE)
    rows = spare + rank
    quantile = 1 / fdtri(spare, rank, sensitivity)
    return float(np.sqrt(rank * (rows - 1 / rows) / spare * quantile))


@lru_cache(maxsize=256)
def widening(freedom: int, beyond: float, sensitivity: float) -> float:
    """Return the threshold of normal rows, over the distance that a share `beyond` exceeds."""
    return math.sqrt(chdtri(freedom, sensitivity) / chdtri(freedom, beyond))


def least_threshold(ordered: Floats, freedom: int, sensitivity: float) -> float:
    """Return the threshold of normal rows with this median distance. Ties can make a fit lower."""
    return ordered.item(len(ordered) // 2) * widening(freedom, 0.5, sensitivity)


def excess_tail(ordered: Floats, threshold: float, dimensions: int, sensitivity: float) -> float:
    """Say, from 0 to 1, how clearly the distances up to `threshold` are too spread to be clean."""
    inside = int(ordered.searchsorted(threshold, "right"))
    if inside < tuning.FEW_DISTANCES:
        return 0.0
    middle = ordered.item(inside // 2)
    if middle == 0:
        return 0.0

    width = math.log(ordered.item(int(tuning.UPPER * inside)) / middle)
    widest_clean = _log_quantiles(dimensions, sensitivity).item(HEAVIEST, AT_UPPER)
    return min(max((width - widest_clean) / tuning.CLEARLY_HEAVIER, 0.0), 1.0)


def tail_of(ordered: Floats, threshold: float, dimensions: int, sensitivity: float) -> float:
    """Return the tail that puts `threshold` so far beyond the median: 0 if normal, at most 1."""
    inside = int(ordered.searchsorted(threshold, "right"))
    middle = ordered.item(inside // 2 % len(ordered))
    if not 0 < middle < threshold:
        return 0.0
    logs = _log_quantiles(dimensions, sensitivity)[:, AT_LIMIT]
    return float(np.interp(math.log(threshold / middle), logs, TAILS))


@kernel
def grid_step(rows: Floats, deviations: Floats) -> float:
    """Return the root mean square of the columns' steps, in units of their `deviations`.

    A column's step is the least gap between neighbouring rows, or 0 if it is not on a coarse grid.
    """
    count = min(len(rows), tuning.GRID_ROWS)
    squares = 0.0
    varying = 0
    for j in range(len(deviations)):
        least_gap = math.inf
        ties = 0
        for i in range(1, count):
            gap = abs(rows[i, j] - rows[i - 1, j])
            if gap == 0.0:
                ties += 1
            elif gap < least_gap:
                least_gap = gap
            if least_gap < tuning.FINE * deviations[j]:
                break

        step = least_gap / deviations[j]
        if tuning.GRID_TIES * ties >= count and tuning.FINE <= step <= tuning.COARSE:
            squares += step**2
        if deviations[j] > 0.0:
            varying += 1
    return math.sqrt(squares / max(varying, 1))


@cache
def _log_quantiles(dimensions: int, sensitivity: float) -> Floats:
    return log_quantiles(dimensions, sensitivity, tuning.HEAVIEST)


@kernel
def _threshold(ordered: Floats, logs: Floats, normal: float, step: float) -> float:
    """Take steps 1 to 4. `normal` is the threshold in theory, or 0."""
    size = len(ordered)
    if size == 0:
        return normal

    clean = size // 2 + 1
    while True:
        reach = _fitted(ordered, clean, logs, variable(AT_COUNTED), normal, step) + step
        inside = count_up_to(ordered, size, reach)
        before = clean
        clean = max(clean, min(size, int(inside / tuning.COUNTED)))
        if clean - before <= tuning.SETTLED * size:
            break
    threshold = _fitted(ordered, clean, logs, variable(AT_LIMIT), normal, step)

    # Coarse lumps make the fitted tail too heavy. So beyond the observed 0.99 quantile, it is at
    # most a normal one.
    log_beyond = logs[NORMAL, AT_LIMIT] - logs[NORMAL, AT_COUNTED]
    if step > 1.0 and clean >= tuning.LUMPY_ROWS and log_beyond > 0.0:
        bound = _quantile(ordered, clean, tuning.COUNTED) * math.exp(log_beyond)
        threshold = min(threshold, max(bound, normal))
    return _clear_of_step(threshold, step)


@kernel
def _clear_of_step(threshold: float, step: float) -> float:
    return threshold + step * min(step / tuning.WHOLE_STEP, tuning.STEP_CLEARED)


@subkernel
def _fitted(
    ordered: Floats, clean: int, logs: Floats, level: int, normal: float, step: float
) -> float:
    """Return the quantile at `level` of the law that fits the first `clean` distances."""
    middle = _quantile(ordered, clean, 0.5)
    upper = _quantile(ordered, clean, tuning.UPPER)
    is_tied = step == 0.0 and _quantile(ordered, clean, tuning.TIED) == middle
    if is_tied or middle <= 1e-9 * upper:
        # Many rows are equal, so there is no shape to fit.
        return max(normal * math.exp(logs[NORMAL, level] - logs[NORMAL, AT_LIMIT]), upper)

    heeds_theory = level == AT_LIMIT or len(ordered) < tuning.FEW_DISTANCES
    quantiles = CleanQuantiles(middle, upper, clean)
    return _quantile_of_law(quantiles, logs, level, normal if heeds_theory else 0.0)


@kernel
def _quantile_of_law(clean: CleanQuantiles, logs: Floats, level: int, normal: float) -> float:
    """Return the quantile at `level` of the law through these two, unless theory's could be it."""
    width = math.log(clean.upper / clean.middle)
    log_quantile = math.log(clean.upper) + beyond_upper(logs, width, level)

    if normal > 0.0:
        in_theory = normal * math.exp(logs[NORMAL, level] - logs[NORMAL, AT_LIMIT])
        # Theory stands within `doubt`, which is about twice the standard error of the fit. A gap
        # well beyond that is believed in full.
        normal_width = logs[NORMAL, AT_UPPER]
        reach = abs(logs[NORMAL, level] - normal_width) * tuning.DOUBT_BY_REACH
        doubt = tuning.DOUBT * (1.0 + reach) / math.sqrt(clean.rows)
        gap = log_quantile - math.log(in_theory)
        # Distances in many columns lie close together, so few of them show a limit to be too low.
        # Not so a limit that seems too high: sampled rows are nearer to the fit than new ones.
        if gap > 0.0:
            doubt *= min(1.0, max(width, normal_width) / tuning.USUAL_WIDTH)
        if abs(gap) <= doubt:
            return in_theory
        log_quantile -= doubt * doubt / gap
    return math.exp(min(log_quantile, 340.0))


@subkernel
def _quantile(ordered: Floats, count: int, share: float) -> float:
    """Interpolate a quantile of the first `count` values."""
    place = share * (count - 1)
    below = int(place)
    above = min(below + 1, count - 1)
    return ordered[below] + (place - below) * (ordered[above] - ordered[below])
