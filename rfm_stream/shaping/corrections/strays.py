"""Times that no sound clock gave: a few long before a key's others, or far in the future."""

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import SECOND
from rfm_stream.shaping.cadence import Grid
from rfm_stream.shaping.corrections.clock import MOST_AHEAD

# A few first times that lie this far before the rest are from a clock that was not set.
_MOST_STRAYS = 3
_STRAY_GAP = 365 * 86_400 * SECOND
_STRAY_GAP_TICKS = 1000
# So are times after a gap this wide that leads well past the present.
_FUTURE_GAP_TICKS = 50


def start_after_strays(times: Ints, grid: Grid) -> int | None:
    """The first of a key's distinct times that is sound, if a few strays come before it."""
    if len(times) <= 2 * _MOST_STRAYS:  # too few to say which are the strays
        return None
    gaps = np.diff(times[: _MOST_STRAYS + 1])
    wide = np.flatnonzero(gaps > max(_STRAY_GAP, _STRAY_GAP_TICKS * grid.every))
    return times.item(wide[-1] + 1) if len(wide) else None


def first_future_stray(times: Ints, grid: Grid, future: float) -> int | None:
    """The first of a key's distinct times that lies after a leap from the past into the future."""
    is_wide = np.diff(times) > max(MOST_AHEAD, _FUTURE_GAP_TICKS * grid.every)
    is_leap = is_wide & (times[:-1] <= future) & (times[1:] > future)
    return times[1:][is_leap].item(0) if is_leap.any() else None
