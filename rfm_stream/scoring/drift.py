"""Which outlying windows are mere drift, and so widen the spread that rows are scored against.

A window's mean is known so well that a slow drift makes it outlying, while its rows still look
ordinary. Such windows join the kept ones, until no more do.
"""

from abc import ABC, abstractmethod

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.scoring.ellipsoid import Ellipsoid


class Drifting(ABC):
    """A method whose estimates begin with a location of `width` floats."""

    width: int

    @abstractmethod
    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        """Which windows are nowhere more than twice as wide as `spread`."""

    @abstractmethod
    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        """The fused spread plus the drift of the chosen windows, as `Ellipsoid` takes it."""


def take_in_drift(
    method: Drifting, estimates: Floats, fused: Floats, kept: Flags
) -> tuple[Floats, Ellipsoid, Flags]:
    """The spread, its scorer, and the windows behind it."""
    location, locations, familiar = fused[: method.width], estimates[:, : method.width], kept
    for remaining in range(tuning.MOST_WIDENINGS, -1, -1):
        spread = method.spread(fused, estimates, familiar)
        scorer = Ellipsoid(location, spread)
        if not remaining or np.count_nonzero(familiar) == len(familiar):
            break
        squared = scorer.measure(locations).distance ** 2
        slack = tuning.DRIFT_SLACK * squared[familiar].mean()
        joining = (squared <= tuning.ORDINARY**2 + slack) & ~familiar
        if joining.any():
            runs = _runs(locations, location, scorer, tuning.JUMP**2 + slack)
            joining &= (squared <= tuning.JUMP**2 + slack) | (np.bincount(runs, familiar)[runs] > 0)
            joining[joining] = method.are_narrow(estimates[joining], spread, scorer)
        if not joining.any():
            break
        familiar = familiar | joining
    return spread, scorer, familiar


def _runs(locations: Floats, centre: Floats, scorer: Ellipsoid, jump: float) -> Ints:
    """Numbers the runs of windows between jumps. An incident begins with one; drift has none."""
    with np.errstate(over="ignore"):
        moved = np.nan_to_num(centre + np.diff(locations, axis=0))
    return np.append(0, np.cumsum(scorer.measure(moved).distance ** 2 > jump))
