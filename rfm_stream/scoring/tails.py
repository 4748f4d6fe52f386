"""Keep one long-tailed column from hiding outliers in the others.

Its tail raises the threshold for all. So that column's own scale is stretched, and the threshold
is calibrated again. Its own limit never rises by this, since its tail may be a group of outliers.
"""

from collections.abc import Callable

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats


def even_out(
    sample: Floats,
    distances: Floats,
    centre: Floats,
    deviations: Floats,
    limits: tuple[float, float],
    recalibrate: Callable[[Floats], float],
) -> tuple[Floats | None, float]:
    """The factor on each column's scale, if any needs one, and the threshold that goes with them.

    `limits` are the calibrated threshold and that of normal rows. `recalibrate` gives the
    threshold under some factors.
    """
    threshold, normal = limits
    if threshold <= tuning.LONG_TAIL * normal:
        return None, threshold
    rows, varying = sample[distances <= threshold], deviations > 0
    if len(rows) < tuning.TAIL_ROWS or np.count_nonzero(varying) < 2:
        return None, threshold
    with np.errstate(over="ignore"):
        offsets = np.minimum(np.abs(rows[:, varying] - centre[varying]) / deviations[varying], 1e6)
    places = (tuning.TAIL_LEVEL * (~np.isnan(offsets)).sum(axis=0)).astype(np.int64)
    tails = np.partition(offsets, np.unique(places), axis=0)[places, np.arange(len(places))]
    tails[places < tuning.TAIL_ROWS // 2] = tuning.NORMAL_TAIL  # too many of its cells are missing
    factors = np.ones(len(deviations))
    factors[varying] = np.maximum(tails / max(tails.min(), tuning.NORMAL_TAIL), 1.0)
    factors[factors < tuning.TAIL_BY_CHANCE] = 1.0
    if factors.max() <= tuning.LONG_TAIL:
        return None, threshold
    lowered = min(max(recalibrate(factors), normal), threshold)
    return np.minimum(factors, threshold / lowered) if lowered < threshold else None, lowered
