"""The fusion rules: each chooses stored estimates, and the result is their mean.

`deepest` and `deepest40` are the paper's, and choose by depth. `reweighted` chooses the windows
that agree with the majority (see consensus.py).
"""

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.scaling import clip
from rfm_stream.jit import kernel

RULES = ("reweighted", "deepest", "deepest40")


def check_rule(name: str) -> None:
    if name not in RULES:
        raise SettingsError(f"there is no fusion rule {name!r}: choose from {', '.join(RULES)}")


def choose_deepest(depths: Floats, rule: str, points: Floats | None = None) -> Flags:
    """The deepest point, or the deepest 40% rounded up.

    Among equal depths, one that occurs more often in `points` comes first, and then the older.

    >>> choose_deepest(np.array([0.2, 0.9, 0.5, 0.9, 0.1]), "deepest40").nonzero()[0]
    array([1, 3])
    """
    count = 1 if rule == "deepest" else (2 * len(depths) + 4) // 5
    limit = np.partition(depths, -count)[-count]
    chosen = depths > limit
    tied = np.flatnonzero(depths == limit)
    places = count - int(chosen.sum())
    if points is not None and len(tied) > max(places, 2):
        _, which, repeats = np.unique(points[tied], axis=0, return_inverse=True, return_counts=True)
        tied = tied[np.argsort(-repeats[which.ravel()], kind="stable")]
    chosen[tied[:places]] = True
    return chosen


@kernel
def average(rows: Floats, chosen: Flags, start: int, mean: Floats) -> None:
    """Mean of the chosen rows, in the columns from `start` on. Equal rows give that row."""
    count = first = 0
    for i in range(len(rows) - 1, -1, -1):
        if chosen[i]:
            count, first = count + 1, i
    base = rows[first, start : start + len(mean)]
    share = 0.5 / count  # halves, so that the difference of two floats is a float
    for k in range(len(mean)):
        mean[k] = 0.0
    for i in range(first, len(rows)):
        if chosen[i]:
            row = rows[i, start : start + len(mean)]
            for k in range(len(mean)):
                mean[k] += share * row[k] - share * base[k]
    for k in range(len(mean)):
        mean[k] = clip(base[k] + mean[k] + mean[k], 1.7976931348623157e308)
