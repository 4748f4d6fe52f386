"""The outlier threshold, from the distances of sampled rows to the fused result.

Clean rows are taken to follow a multivariate t distribution, with tails between the normal ones
and those of 5 degrees of freedom. Anything heavier counts as outliers. Scale and tail are fitted at
the median and the 0.9 quantile of the clean rows. Those are at first the nearest half; then their
number is estimated anew from how many rows lie inside the fitted 0.99 quantile, until it settles.
Counts and coarse readings give distances in lumps, so there the count reaches a grid step further.
"""

import math
from functools import cache, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.selection import count_up_to
from rfm_stream.jit import kernel

# Columns of `_log_quantiles`. As plain ints, each would compile the kernels anew.
_AT_COUNTED: Any = np.int64(1)
_AT_THRESHOLD: Any = np.int64(2)
_TAILS = np.linspace(0, 1, 21)  # of its rows


def check_sensitivity(sensitivity: float) -> None:
    if not (isinstance(sensitivity, Real) and 0 < sensitivity < 0.5):
        raise SettingsError(
            f"sensitivity is the share of clean rows that may be flagged, above 0 and below 0.5, "
            f"not {sensitivity!r}: try {tuning.SENSITIVITY}"
        )


def sample_positions(window: int, count: int | None = None) -> Ints:
    """Which rows of a window to keep for calibration: spread out, but with no period."""
    count = min(window, count or min(tuning.SAMPLED, max(tuning.LEAST_SAMPLED, window // 10)))
    edges = np.arange(count + 1) * window // count
    offsets = np.arange(1, count + 1) ** 2 * 0.6180339887498949 % 1
    return edges[:-1] + (offsets * np.diff(edges)).astype(np.int64)


@lru_cache(maxsize=4096)
def normal_threshold(rank: int, rows: int, sensitivity: float) -> float:
    """Hotelling's limit for a new normal row, when the model was estimated from `rows` rows."""
    spare = max(rows - rank, tuning.LEAST_SPARE)
    rows = spare + rank
    quantile = 1 / fdtri(spare, rank, sensitivity)
    return float(np.sqrt(rank * (rows - 1 / rows) / spare * quantile))


@lru_cache(maxsize=256)
def widening(freedom: int, beyond: float, sensitivity: float) -> float:
    """For normal rows, the threshold over the distance that a share `beyond` of them exceeds."""
    return math.sqrt(chdtri(freedom, sensitivity) / chdtri(freedom, beyond))


def least_threshold(ordered: Floats, freedom: int, sensitivity: float) -> float:
    """What normal rows with the same median distance would need. Ties can make a fit too low."""
    return ordered.item(len(ordered) // 2) * widening(freedom, 0.5, sensitivity)


def calibrate(
    distances: Floats,
    dimensions: int,
    sensitivity: float,
    expected: float | None = None,
    step: float = 0.0,
) -> float:
    """The distance that a share `sensitivity` of clean rows exceeds. Sorts `distances` in place.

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


def excess_tail(ordered: Floats, threshold: float, dimensions: int, sensitivity: float) -> float:
    """From 0 to 1: how clearly the distances up to `threshold` are too spread for a clean tail."""
    inside = int(ordered.searchsorted(threshold, "right"))
    if inside < tuning.FEW_DISTANCES or not (middle := ordered.item(inside // 2)):
        return 0.0
    width = math.log(ordered.item(int(tuning.UPPER * inside)) / middle)
    heaviest = _log_quantiles(dimensions, sensitivity).item(-1, 0)
    return min(max((width - heaviest) / tuning.CLEARLY_HEAVIER, 0.0), 1.0)


def tail_of(ordered: Floats, threshold: float, dimensions: int, sensitivity: float) -> float:
    """From 0 for normal rows to 1: the tail that puts `threshold` so far beyond the median."""
    middle = ordered.item(int(ordered.searchsorted(threshold, "right")) // 2 % len(ordered))
    if not 0 < middle < threshold:
        return 0.0
    logs = _log_quantiles(dimensions, sensitivity)[:, _AT_THRESHOLD]
    return float(np.interp(math.log(threshold / middle), logs, _TAILS))


@kernel
def grid_step(rows: Floats, deviations: Floats) -> float:
    """The root mean square of the columns' steps, in `deviations`. A smooth column's step is 0."""
    count = min(len(rows), tuning.GRID_ROWS)
    squares, varying = 0.0, 0
    for j in range(len(deviations)):
        step, ties = math.inf, 0
        for i in range(1, count):
            gap = abs(rows[i, j] - rows[i - 1, j])
            ties += gap == 0.0
            step = gap if 0.0 < gap < step else step
            if step < tuning.FINE * deviations[j]:
                break
        varying += deviations[j] > 0.0
        step /= deviations[j]
        if tuning.GRID_TIES * ties >= count and tuning.FINE <= step <= tuning.COARSE:
            squares += step**2
    return math.sqrt(squares / max(varying, 1))


@cache
def _log_quantiles(dimensions: int, sensitivity: float) -> Floats:
    """log(quantile / median) of the distance at three levels, a row a tail, from the lightest."""
    beyond = np.array([0.5, 1 - tuning.UPPER, 1 - tuning.COUNTED, sensitivity])
    freedom = tuning.HEAVIEST / _TAILS[1:, None]
    squared = np.vstack([chdtri(dimensions, beyond), 1 / fdtri(freedom, dimensions, beyond)])
    return 0.5 * np.log(squared[:, 1:] / squared[:, :1])


@kernel(inline="always")
def _quantile(ordered: Floats, count: int, share: float) -> float:
    place = share * (count - 1)
    below = int(place)
    return ordered[below] + (place - below) * (ordered[min(below + 1, count - 1)] - ordered[below])


@kernel
def _extrapolate(logs: Floats, width: float, level: int) -> float:
    """log(far quantile / 0.9 quantile), given `width` = log(0.9 quantile / median)."""
    row = 0
    while row < len(logs) - 2 and logs[row + 1, 0] < width:
        row += 1
    along = min(max((width - logs[row, 0]) / (logs[row + 1, 0] - logs[row, 0]), 0.0), 1.0)
    low, high = logs[row, level] - logs[row, 0], logs[row + 1, level] - logs[row + 1, 0]
    return low + along * (high - low)


@kernel
def _fitted(
    ordered: Floats, clean: int, logs: Floats, level: int, normal: float, step: float
) -> float:
    """A quantile of the fit to the first `clean` distances. `normal` is the threshold in theory."""
    middle, upper = _quantile(ordered, clean, 0.5), _quantile(ordered, clean, tuning.UPPER)
    expected = normal * math.exp(logs[0, level] - logs[0, _AT_THRESHOLD])
    if middle <= 1e-9 * upper or (step == 0.0 and _quantile(ordered, clean, tuning.TIED) == middle):
        return max(expected, upper)  # many rows are equal, so there is no shape to fit
    width = math.log(upper / middle)
    fitted = math.log(upper) + _extrapolate(logs, width, level)
    if normal > 0.0 and (level == _AT_THRESHOLD or len(ordered) < tuning.FEW_DISTANCES):
        # About twice the standard error of `fitted`. A gap well beyond it is believed in full.
        reach = abs(logs[0, level] - logs[0, 0]) * tuning.DOUBT_BY_REACH
        doubt = tuning.DOUBT * (1.0 + reach) / math.sqrt(clean)
        gap = fitted - math.log(expected)
        # Distances in many columns lie close together, so few of them show a limit to be too low.
        # Not so a limit that seems too high: sampled rows are nearer to the fit than new ones.
        if gap > 0.0:
            doubt *= min(1.0, max(width, logs[0, 0]) / tuning.USUAL_WIDTH)
        if abs(gap) <= doubt:
            return expected
        fitted -= doubt * doubt / gap
    return math.exp(min(fitted, 340.0))


@kernel
def _threshold(ordered: Floats, logs: Floats, expected: float, step: float) -> float:
    size = len(ordered)
    if size == 0:
        return expected
    clean = size // 2 + 1
    while True:
        reach = _fitted(ordered, clean, logs, _AT_COUNTED, expected, step) + step
        inside = count_up_to(ordered, size, reach)
        before, clean = clean, max(clean, min(size, int(inside / tuning.COUNTED)))
        if clean - before <= tuning.SETTLED * size:
            break
    fitted = _fitted(ordered, clean, logs, _AT_THRESHOLD, expected, step)
    if step > 1.0 and clean >= tuning.LUMPY_ROWS and logs[0, _AT_THRESHOLD] > logs[0, _AT_COUNTED]:
        # Lumps this coarse make the fitted tail too heavy, so a far quantile bounds it.
        further = math.exp(logs[0, _AT_THRESHOLD] - logs[0, _AT_COUNTED])
        fitted = min(fitted, max(_quantile(ordered, clean, tuning.COUNTED) * further, expected))
    return fitted + step * min(step / tuning.WHOLE_STEP, tuning.STEP_CLEARED)
