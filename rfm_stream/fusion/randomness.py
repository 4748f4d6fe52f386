"""Tells whether windows plainly are no random subsamples, which the paper assumes.

The estimates of random subsamples are independent. Those of a sorted or partitioned table resemble
their neighbours, which shows as a correlation at lag 1 in some number of the estimate.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats

ORDER_NOTE = "neighbouring windows are alike, so they are no random subsamples"

# Up to four bad windows that meet by chance stay below this.
_PLAIN_CORRELATION = 0.75
_MARGIN = 3.0  # standard errors beyond the largest that chance gives among so many numbers
_NUMBERS_AT_ONCE = 256  # bounds the copy of a wide store


def neighbours_are_alike(estimates: Floats) -> bool:
    """Whether the windows' order shows in their estimates. It takes some 20 windows to tell.

    >>> noise = np.random.default_rng(0).normal(size=(100, 3))
    >>> neighbours_are_alike(noise), neighbours_are_alike(np.sort(noise, axis=0))
    (False, True)
    """
    windows, numbers = estimates.shape
    errors = math.sqrt(2 * math.log(numbers)) + _MARGIN
    limit = max(math.tanh(errors / math.sqrt(windows)), _PLAIN_CORRELATION)
    for start in range(0, numbers, _NUMBERS_AT_ONCE):
        if (_correlations_at_lag_1(estimates[:, start : start + _NUMBERS_AT_ONCE]) > limit).any():
            return True
    return False


def _correlations_at_lag_1(series: Floats) -> Floats:
    """One for each column. It is NaN for one that is constant or has gaps."""
    with np.errstate(all="ignore"):
        # A constant's mean may be rounded, and its first value is not.
        centred = series - series[0]
        centred -= centred.mean(axis=0)
        correlations: Floats = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
    return correlations
