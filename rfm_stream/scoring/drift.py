"""Which outlying windows are mere drift, and so widen the spread that rows are scored against.

A window's mean is known so well that a slow drift makes it outlying, while its rows still look
ordinary. Such windows join the kept ones, the spread is worked out again, and so on until no more
do. A gradual drift is thus followed step by step, and a sudden burst is not.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.scoring.ellipsoid import Ellipsoid


class Drifting(ABC):
    """A method whose estimates begin with a location of `width` floats."""

    width: int

    @abstractmethod
    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        """Say which windows are nowhere more than twice as wide as `spread`."""

    @abstractmethod
    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        """Return the fused spread plus the drift of the chosen windows, as `Ellipsoid` takes it."""


class WidenedSpread(NamedTuple):
    spread: Floats
    scorer: Ellipsoid
    familiar: Flags  # the windows behind it


def take_in_drift(method: Drifting, estimates: Floats, fused: Floats, kept: Flags) -> WidenedSpread:
    """Widen the fused spread by the drift of the kept windows, and of those that join them."""
    location = fused[: method.width]

    def widened_by(familiar: Flags) -> WidenedSpread:
        spread = method.spread(fused, estimates, familiar)
        return WidenedSpread(spread, Ellipsoid(location, spread), familiar)

    widened = widened_by(kept)
    for _ in range(tuning.MOST_WIDENINGS):
        if np.count_nonzero(widened.familiar) == len(kept):
            break
        joining = _joining(method, estimates, location, widened)
        if not joining.any():
            break
        widened = widened_by(widened.familiar | joining)
    return widened


def _joining(
    method: Drifting, estimates: Floats, location: Floats, widened: WidenedSpread
) -> Flags:
    """Mark the unfamiliar windows whose rows still look ordinary."""
    familiar = widened.familiar
    locations = estimates[:, : method.width]
    squares = widened.scorer.measure(locations).distance ** 2
    slack = tuning.DRIFT_SLACK * squares[familiar].mean()
    joining = (squares <= tuning.ORDINARY**2 + slack) & ~familiar
    if not joining.any():
        return joining

    # A window that the stream reached by a jump must lie nearer than one that it drifted to.
    jump = tuning.JUMP**2 + slack
    runs = _runs(locations, location, widened.scorer, jump)
    follows_familiar = np.bincount(runs, familiar)[runs] > 0
    joining &= (squares <= jump) | follows_familiar

    joining[joining] = method.are_narrow(estimates[joining], widened.spread, widened.scorer)
    return joining


def _runs(locations: Floats, centre: Floats, scorer: Ellipsoid, jump: float) -> Ints:
    """Number the runs of windows between jumps. An incident begins with one, and drift has none."""
    with np.errstate(over="ignore"):
        steps_from_centre = np.nan_to_num(centre + np.diff(locations, axis=0))
    is_jump = scorer.measure(steps_from_centre).distance ** 2 > jump
    return np.append(0, np.cumsum(is_jump))
