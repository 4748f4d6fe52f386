"""The law of clean rows' distances: that of a multivariate t, with tails from normal to long.

Two quantiles fix it, the median and the upper one (0.9), which outliers do not reach. The log of
their ratio is the law's *width*. It tells the tail, and so how far any other quantile lies.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.jit import subkernel

# A table has a row for each of these tails, from normal to the heaviest.
TAILS = np.linspace(0, 1, 21)
NORMAL = 0
HEAVIEST = -1
# It has a column for each of these quantiles.
AT_UPPER = 0
AT_COUNTED = 1  # the rows within it count the clean ones
AT_LIMIT = 2


def log_quantiles(dimensions: int, beyond_limit: float, heaviest: float) -> Floats:
    """Tabulate log(quantile / median) of the distance, by tail and by quantile.

    A share `beyond_limit` of the rows exceeds the last quantile. `heaviest` is the degrees of
    freedom of the last tail.
    """
    beyond = np.array([0.5, 1 - tuning.UPPER, 1 - tuning.COUNTED, beyond_limit])
    of_normal_rows = chdtri(dimensions, beyond)
    of_t_rows = 1 / fdtri(heaviest / TAILS[1:, None], dimensions, beyond)

    squares = np.vstack([of_normal_rows, of_t_rows])
    medians = squares[:, :1]
    return 0.5 * np.log(squares[:, 1:] / medians)


@subkernel
def beyond_upper(logs: Floats, width: float, quantile: int) -> float:
    """Return log(that quantile / the upper one), between the two tails nearest to this width."""
    lighter = 0
    while lighter < len(logs) - 2 and logs[lighter + 1, AT_UPPER] < width:
        lighter += 1
    heavier = lighter + 1

    span = logs[heavier, AT_UPPER] - logs[lighter, AT_UPPER]
    along = min(max((width - logs[lighter, AT_UPPER]) / span, 0.0), 1.0)
    if_lighter = logs[lighter, quantile] - logs[lighter, AT_UPPER]
    if_heavier = logs[heavier, quantile] - logs[heavier, AT_UPPER]
    return if_lighter + along * (if_heavier - if_lighter)
