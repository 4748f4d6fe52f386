"""Which outlying windows are mere drift, and so widen the spread that rows are scored against.

A window's mean is known so well that a slow drift makes it outlying, while its rows still look
ordinary. Such windows join the kept ones, until no more do.
"""

from typing import TYPE_CHECKING

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.scoring.ellipsoid import Ellipsoid

if TYPE_CHECKING:
    from rfm_stream.tasks.centred import CentredMethod

_ORDINARY, _JUMP = 3.0, 2.0  # standard deviations of a row
_MOST_WIDENINGS = 8


def take_in_drift(
    method: "CentredMethod", estimates: Floats, fused: Floats, kept: Flags
) -> tuple[Floats, Ellipsoid, Flags]:
    """The spread, its scorer, and the windows behind it."""
    location, locations, familiar = fused[: method.width], estimates[:, : method.width], kept
    for remaining in range(_MOST_WIDENINGS, -1, -1):
        spread = method.spread(fused, estimates, familiar)
        scorer = Ellipsoid(location, spread)
        if not remaining or np.count_nonzero(familiar) == len(familiar):
            break
        squared = scorer.measure(locations).distance ** 2
        slack = 2 * squared[familiar].mean()
        joining = (squared <= _ORDINARY**2 + slack) & ~familiar
        if joining.any():
            runs = _runs(locations, location, scorer, _JUMP**2 + slack)
            joining &= (squared <= _JUMP**2 + slack) | (np.bincount(runs, familiar)[runs] > 0)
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
