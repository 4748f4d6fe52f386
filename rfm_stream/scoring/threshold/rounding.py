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
    """Return the variance that rounding adds, as a share of each column's: step² / 12.

    The step is the least gap between the values of any column. A coarse one is no rounding.

    >>> round(rounding_variance(np.array([[0.0, 0], [0.12, 1], [0.5, 1]]), np.ones(2)), 4)
    0.0012
    """
    ordered = np.sort(rows[-tuning.ROUNDING_ROWS :], axis=0)
    with np.errstate(over="ignore"):
        gaps = np.diff(ordered, axis=0) / deviations
    step = gaps.min(where=gaps > 0, initial=np.inf)
    if step >= tuning.FINE:
        return 0.0

    # In a total of k parts the step is finest in the total, and understates the parts' by this.
    understatement = max(len(deviations) / 2, 1)
    return float(step**2 / 12 * understatement)


def is_borne_out(without: Floats, with_allowance: Floats, rank: int) -> bool:
    """Return whether the allowance makes many far rows ordinary, given their distances."""
    far = math.sqrt(rank) + tuning.ROUNDING_FAR
    made_ordinary = (without > far) & (with_allowance <= far)
    return bool(np.mean(made_ordinary) >= tuning.ROUNDING_SHARE)
