"""The fusion rules: each chooses stored estimates, and the result is their mean.

`deepest` and `deepest40` are the paper's, and choose by depth. `reweighted` chooses the windows
that agree with the majority (see consensus.py).
"""

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError

RULES = ("reweighted", "deepest", "deepest40")


def check_rule(name: str) -> None:
    if name not in RULES:
        raise SettingsError(f"there is no fusion rule {name!r}: choose from {', '.join(RULES)}")


def choose_deepest(depths: Floats, rule: str, points: Floats | None = None) -> Flags:
    """Choose the deepest point, or the deepest 40% rounded up.

    Among equal depths, one that occurs more often in `points` comes first, and then the older.

    >>> choose_deepest(np.array([0.2, 0.9, 0.5, 0.9, 0.1]), "deepest40").nonzero()[0]
    array([1, 3])
    """
    count = 1 if rule == "deepest" else (2 * len(depths) + 4) // 5
    least_depth = np.partition(depths, -count)[-count]
    chosen = depths > least_depth

    tied = np.flatnonzero(depths == least_depth)
    places_left = count - int(chosen.sum())
    if points is not None and len(tied) > max(places_left, 2):
        _, group, repeats = np.unique(points[tied], axis=0, return_inverse=True, return_counts=True)
        commonest_first = np.argsort(-repeats[group.ravel()], kind="stable")
        tied = tied[commonest_first]
    chosen[tied[:places_left]] = True
    return chosen
