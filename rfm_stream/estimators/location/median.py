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
    """(windows, rows, columns) into the leading floats of each row of `estimates`."""
    work = np.empty((5, windows.shape[1]))
    for w in range(len(windows)):
        for j in range(windows.shape[2]):
            copy_column(windows[w], j, work[0])
            estimates[w, j] = median(work[0], work[1])
        add_spread(windows[w], estimates[w], work)
