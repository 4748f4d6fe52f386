"""What the consensus says of the latest windows: is the newest outlying, and has a change lasted?

A shift is a run of windows, up to the newest, that lie on one side of the majority in one
coordinate. A window that interrupts the run costs it three. The shift ends when the stream goes
back, or when the new level has become the store's majority. All of it follows from the store.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.fusion.consensus import Consensus
from rfm_stream.jit import kernel

# For each coordinate, the names of the columns that it describes.
Owners = Sequence[tuple[str, ...]]


def newest_verdict(consensus: Consensus, owners: Owners, trimmed: float) -> dict[str, Any]:
    """Return a result's `newest`. Its columns are in the order of how far out they are."""
    outlying = not consensus.kept[-1]
    columns = []
    if outlying:
        scores = np.abs(consensus.scores[:, -1])
        worst_first = np.argsort(-scores, kind="stable")
        least_named = min(tuning.NAMED_FROM, tuning.NAMED_SHARE * scores[worst_first[0]])
        named = np.count_nonzero(scores >= least_named)
        columns = column_names(worst_first[:named], owners)
    return {"depth": consensus.depth, "outlying": outlying, "trimmed": trimmed, "columns": columns}


def find_shift(
    consensus: Consensus, owners: Owners, sequence: int, store: int
) -> dict[str, Any] | None:
    """Return a result's `shift`, given the newest window's `sequence` and the store's size."""
    # A run has to stay a minority, so a small store settles for a shorter one.
    needed = max(tuning.LEAST_SHIFT, min(tuning.SHIFT_WINDOWS, (store - 1) // 2))
    if len(consensus.kept) <= 2 * needed:
        return None

    lengths = np.zeros(len(consensus.scores), dtype=np.int64)
    longest = _run_lengths(consensus.scores, needed, lengths)
    if longest == 0:
        return None
    return {
        "since": sequence - longest + 1,
        "columns": column_names(np.flatnonzero(lengths), owners),
    }


def column_names(coordinates: Ints, owners: Owners) -> list[str]:
    """Name the columns that these coordinates describe, each once.

    A coordinate of two columns names them only if neither is named on its own.
    """
    groups = [owners[k] for k in coordinates.tolist()]
    named_alone = {group[0] for group in groups if len(group) == 1}
    names: list[str] = []
    for group in groups:
        if len(group) == 1 or named_alone.isdisjoint(group):
            names.extend(group)
    return list(dict.fromkeys(names))


@kernel
def _run_lengths(scores: Floats, needed: int, lengths: Ints) -> int:
    """Find how many windows ago each coordinate's shift began, and return the longest time.

    `lengths` starts as zeros, and stays so for a coordinate without a shift.
    """
    width, size = scores.shape
    longest = 0
    for k in range(width):
        for side in (-1.0, 1.0):
            # Walk back from the newest window. The run begins where the evidence for it peaks.
            evidence = 0
            peak = 0
            misses_in_a_row = 0
            for age in range(size):
                if side * scores[k, size - 1 - age] > tuning.ASIDE:
                    evidence += 1
                    misses_in_a_row = 0
                else:
                    evidence -= tuning.INTERRUPTION
                    misses_in_a_row += 1

                if evidence > peak:
                    peak = evidence
                    if peak >= needed:
                        lengths[k] = max(lengths[k], age + 1)

                setbacks = (peak - evidence) / tuning.INTERRUPTION
                if misses_in_a_row >= tuning.MOST_MISSES or setbacks > tuning.MOST_SETBACKS:
                    break
        longest = max(longest, lengths[k])
    return longest
