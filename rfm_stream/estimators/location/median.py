"""The median of each column. Fused by `deepest`, it is the paper's median of medians."""

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.location.marginal import add_spread, copy_column
from rfm_stream.estimators.selection import median
from rfm_stream.jit import kernel

NAME = "median"
TASK = "location"
DESCRIPTION = "median of each column"
BREAKDOWN = 0.5


@kernel
def estimate(windows: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`."""
    _, rows, columns = windows.shape
    values = np.empty(rows)
    scratch = np.empty(rows)
    for w in range(len(windows)):
        for j in range(columns):
            copy_column(windows[w], j, values)
            estimates[w, j] = median(values, scratch)
        add_spread(windows[w], estimates[w])
