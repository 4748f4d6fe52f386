"""Standard errors of a mean of the windows' estimates, from how far those lie apart.

Windows that resemble their neighbours tell less than so many independent ones, so the error grows
with the correlation of neighbours. It is also widened for few windows, by Student's t. So 1.96
standard errors either way are a 95% interval, however many windows there are.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import LARGEST, clip
from rfm_stream.jit import kernel, subkernel

LEAST_WINDOWS = 2


def standard_errors(values: Floats, fused: Floats) -> Floats:
    """Return the error of each entry of `fused`. `values` has them for each good window, in order.

    If `fused` is not their mean, as under the paper's rules, its distance from that counts too.

    >>> values = np.random.default_rng(0).normal(size=(10_000, 2)) * [1, 5]
    >>> standard_errors(values, values.mean(axis=0)).round(2)
    array([0.01, 0.05])
    """
    errors = np.empty(fused.size)
    _fill_errors(np.ascontiguousarray(values.reshape(len(values), -1).T), fused.flatten(), errors)
    return errors.reshape(fused.shape)


@kernel
def _fill_errors(series: Floats, fused: Floats, errors: Floats) -> None:
    entries, count = series.shape
    offsets = np.empty(count)
    for k in range(entries):
        # In a unit of the largest offset, no square overflows.
        unit = 1e-300
        for i in range(count):
            offsets[i] = 0.5 * series[k, i] - 0.5 * fused[k]
            unit = max(unit, abs(offsets[i]))
        mean = 0.0
        for i in range(count):
            offsets[i] /= unit
            mean += offsets[i] / count

        squares = 0.0
        lagged = 0.0
        previous = 0.0
        for i in range(count):
            offset = offsets[i] - mean
            squares += offset * offset
            lagged += offset * previous
            previous = offset
        error = _error_of_mean(squares, lagged, count)
        errors[k] = clip(2.0 * math.sqrt(error * error + mean * mean) * unit, LARGEST)


@subkernel
def _error_of_mean(squares: float, lagged: float, count: int) -> float:
    """Take the windows for an autoregression of order 1."""
    likeness = 0.0
    freedom = count - 1.0
    if count >= tuning.FEW_FOR_LIKENESS and squares > 0.0:
        plain = lagged / squares
        unbiased = plain + (1.0 + 4.0 * plain) / count
        likeness = min(max(unbiased, tuning.LEAST_ALIKE), tuning.MOST_ALIKE)
        freedom *= min((1.0 - likeness) / (1.0 + likeness), 1.0)
    variance = squares / (count - 1) / count * (1.0 + likeness) / (1.0 - likeness)
    return math.sqrt(variance) * _student_over_normal(max(freedom, min(count - 1.0, 2.0)))


@subkernel
def _student_over_normal(freedom: float) -> float:
    """Return the 0.975 quantile of t over the normal one, by Fisher's series."""
    if freedom < 2.0:
        return 6.483  # for one degree of freedom, where the series is far off
    step = 1.0 / freedom
    return 1.0 + step * (1.2104 + step * (1.4401 + step * (1.3040 + step * 0.8110)))
