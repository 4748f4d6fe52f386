"""Fused centres from the windows that agree: the default rule of the clusters task.

1. The windows are judged by consensus, each by its centres nearest to the last fused ones.
2. The paper's second stage runs over the centres of the windows that are kept.
3. If some were left out, and the new centres change the verdicts, step 2 is taken again.

So a minority of the windows has no say, however far off it is. But where operating modes come in
runs, a minority is all that shows some of them. The majority then cuts its own mode into pieces,
which `are_distinct` can tell.

The windows' centres are held k rows a window, oldest first, and are called `points` here.
"""

from collections.abc import Callable

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.clusters.concentration import TRIMMED, tamed, typical_unit
from rfm_stream.fusion.centres import FusedCentres, nearest_centres, settle


def agreed_centres(
    points: Floats, trim: float, last: Floats, judge: Callable[[Floats], Flags]
) -> tuple[FusedCentres, Flags]:
    """Fuse the points, and say which windows agree. `judge` does, given centres to go by."""
    k = len(last)
    kept = judge(last)
    fused = settle(points[np.repeat(kept, k)], trim, last)

    kept_now = kept if kept.all() else judge(fused.centres)
    if (kept_now != kept).any():
        kept = kept_now
        fused = settle(points[np.repeat(kept, k)], trim, fused.centres)

    labels = np.full((len(kept), k), TRIMMED)
    labels[kept] = fused.labels
    return FusedCentres(fused.centres, labels), kept


def are_distinct(centres: Floats, rows: Floats) -> bool:
    """Return whether the rows thin out between each centre and its nearest neighbour."""
    unit = typical_unit(centres)
    centres = tamed(centres, unit)
    rows = tamed(rows, unit)
    labels = nearest_centres(rows, centres)

    for label, centre in enumerate(centres if len(centres) > 1 else []):
        squares = ((centres - centre) ** 2).sum(axis=1)
        squares[label] = np.inf
        neighbour = squares.argmin()
        if squares[neighbour] == 0:
            return False

        # A row's place is 0 at this centre, and 1 at its neighbour.
        theirs = rows[(labels == label) | (labels == neighbour)]
        places = (theirs - centre) @ (centres[neighbour] - centre) / squares[neighbour]
        from_middle = np.abs(places - 0.5)
        between = np.count_nonzero(from_middle < tuning.STRIP)
        at_either = np.count_nonzero(np.abs(from_middle - 0.5) < tuning.STRIP)
        if between > tuning.VALLEY * at_either / 2:
            return False
    return True
