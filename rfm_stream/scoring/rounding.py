"""Allow for rounding where other columns give a column almost exactly, as with a total.

A total of rounded values is exact in most rows and one digit off in the rest, so a robust fit
finds no spread at all in that direction. A setpoint also moves in steps, and yet is exact. So the
finest step among the columns concerned stands for all, and only if the sampled rows bear it out.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats


def rounding_variance(rows: Floats, deviations: Floats) -> float:
    """step² / 12, in variances, for the least gap between the values of any column.

    >>> round(rounding_variance(np.array([[0.0, 0], [0.12, 1], [0.5, 1]]), np.ones(2)), 4)
    0.0012
    """
    with np.errstate(over="ignore"):
        gaps = np.diff(np.sort(rows[-tuning.ROUNDING_ROWS :], axis=0), axis=0) / deviations
    step = gaps.min(where=gaps > 0, initial=np.inf)
    # In a total of k parts the step is finest in the total, and understates the parts' by this.
    return float(step**2 / 12 * max(len(deviations) / 2, 1)) if step < tuning.FINE else 0.0


def is_borne_out(without: Floats, with_it: Floats, rank: int) -> bool:
    """Whether the allowance makes many far rows ordinary, given their distances."""
    far = math.sqrt(rank) + tuning.ROUNDING_FAR
    return bool(np.mean((without > far) & (with_it <= far)) >= tuning.ROUNDING_SHARE)
