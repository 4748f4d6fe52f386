"""Location and scatter from the cells that fit the rest of their row.

With 5% bad cells in 20 columns, most rows hold one, and no choice of whole rows is clean. So a cell
that is far from what its row predicts counts as missing, and only a row that is far without those,
or has too many of them, is left out. estimators/gaps/em.py has the steps.

The idea is that of Raymaekers and Rousseeuw's cellwise minimum covariance determinant.
"""

from rfm_stream.arrays import Floats
from rfm_stream.estimators.gaps.scatter import estimate_by_cell

NAME = "cellwise"
TASK = "scatter"
DESCRIPTION = "leaves out single bad cells as well as bad rows"
BREAKDOWN = 0.45
BY_CELL = True  # it takes missing cells itself, and its outliers name their bad cells


def estimate(windows: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`."""
    for window, window_estimate in zip(windows, estimates, strict=True):
        estimate_by_cell(window, window_estimate)
