"""The outlier threshold, from the distances of sampled rows to the fused result.

Clean distances are taken to be `scale * chi ** power`. Normal data has a power of 1, and heavier
tails a larger one. The two are fitted at the median and the 0.9 quantile of the clean rows. Those
are at first the nearest half, and then all that the fit so far would not flag, until no more join.
"""

import math
from functools import cache
from numbers import Real

import numpy as np
from scipy.special import chdtri

from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.jit import kernel

DEFAULT_SENSITIVITY = 0.001
_UPPER = 0.9
_CLEAN = 0.999


def check_sensitivity(sensitivity: float) -> None:
    if not (isinstance(sensitivity, Real) and 0 < sensitivity < 0.5):
        raise SettingsError(
            f"sensitivity is the share of clean rows that may be flagged, above 0 and below 0.5, "
            f"not {sensitivity!r}: try {DEFAULT_SENSITIVITY}"
        )


def sample_positions(window: int, count: int | None = None) -> Ints:
    """Which rows of a window to keep for calibration: spread out, but with no period."""
    count = min(window, count or min(32, max(12, window // 10)))
    edges = np.arange(count + 1) * window // count
    offsets = np.arange(1, count + 1) ** 2 * 0.6180339887498949 % 1
    return edges[:-1] + (offsets * np.diff(edges)).astype(np.int64)


def calibrate(
    distances: Floats, dimensions: int, sensitivity: float, expected: float | None = None
) -> float:
    """The distance that a share `sensitivity` of clean rows exceeds. Sorts `distances` in place.

    Distances are not squared, and under half of them are outliers. `dimensions` is the degrees of
    freedom that they would have on normal data. `expected` is the threshold that theory gives, if
    there is one: it stands unless the sample is large enough to contradict it.

    >>> rows = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> rows[:2000] += 10
    >>> round(calibrate(np.linalg.norm(rows, axis=1), 5, 0.001), 1)
    4.5
    """
    distances.sort()
    return _threshold(distances, _log_quantiles(max(dimensions, 1), sensitivity), expected or 0.0)


@cache
def _log_quantiles(dimensions: int, sensitivity: float) -> Floats:
    tails = np.array([0.5, 1 - _UPPER, 1 - _CLEAN, sensitivity])
    logs = 0.5 * np.log(chdtri(dimensions, tails))
    return logs - logs[0]


@kernel(inline="always")
def _quantile(ordered: Floats, count: int, share: float) -> float:
    place = share * (count - 1)
    below = int(place)
    return ordered[below] + (place - below) * (ordered[min(below + 1, count - 1)] - ordered[below])


@kernel
def _threshold(ordered: Floats, logs: Floats, expected: float) -> float:
    size = len(ordered)
    if size == 0:
        return expected
    clean = size // 2 + 1
    while True:
        middle, upper = _quantile(ordered, clean, 0.5), _quantile(ordered, clean, _UPPER)
        if middle <= 1e-9 * upper:  # most rows sit on the centre, so there is no shape to fit
            return max(expected, upper)
        power = math.log(upper / middle) / logs[1]
        limit = max(upper * math.exp(max(power, 1.0) * (logs[2] - logs[1])), expected)
        before = clean
        while clean < size and ordered[clean] <= limit:
            clean += 1
        if clean == before:
            break
    fitted = math.log(upper) + max(power, 0.5) * (logs[3] - logs[1])
    if expected > 0.0:
        # Twice the standard error of `fitted`. A gap well beyond it is believed in full.
        doubt = 2.0 * (1.7 + 2.2 * abs(logs[3] / logs[1] - 1.0)) * 0.62 * logs[1] / math.sqrt(clean)
        gap = fitted - math.log(expected)
        if abs(gap) <= doubt:
            return expected
        fitted -= doubt * doubt / gap
    return math.exp(min(fitted, 340.0))
