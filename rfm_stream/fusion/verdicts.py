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
    """A result's `newest`. Its columns are in the order of how far out they are."""
    outlying = not consensus.kept[-1]
    columns = []
    if outlying:
        scores = np.abs(consensus.scores[:, -1])
        worst = np.argsort(-scores, kind="stable")
        least = min(tuning.NAMED_FROM, tuning.NAMED_SHARE * scores[worst[0]])
        columns = _names(worst[: np.count_nonzero(scores >= least)], owners)
    return {"depth": consensus.depth, "outlying": outlying, "trimmed": trimmed, "columns": columns}


def find_shift(
    consensus: Consensus, owners: Owners, sequence: int, store: int
) -> dict[str, Any] | None:
    """A result's `shift`. `sequence` is the newest window's, and `store` the store's size."""
    # A run has to stay a minority, so a small store settles for a shorter one.
    needed = max(tuning.LEAST_SHIFT, min(tuning.SHIFT_WINDOWS, (store - 1) // 2))
    if len(consensus.kept) <= 2 * needed:
        return None
    lengths = np.empty(len(consensus.scores), dtype=np.int64)
    longest = _run_lengths(consensus.scores, needed, lengths)
    if longest == 0:
        return None
    return {"since": sequence - longest + 1, "columns": _names(lengths.nonzero()[0], owners)}


def _names(coordinates: Ints, owners: Owners) -> list[str]:
    """A coordinate of two columns names them only if neither is named on its own."""
    groups = [owners[k] for k in coordinates.tolist()]
    alone = {group[0] for group in groups if len(group) == 1}
    named = (name for group in groups if len(group) == 1 or not alone & {*group} for name in group)
    return list(dict.fromkeys(named))


@kernel
def _run_lengths(scores: Floats, needed: int, lengths: Ints) -> int:
    """For each coordinate, how many windows ago its shift began, or 0. Returns the longest."""
    size = scores.shape[1]
    longest = 0
    for k in range(len(scores)):
        lengths[k] = 0
        for side in (-1.0, 1.0):
            evidence = best = misses = 0
            for age in range(size):
                if side * scores[k, size - 1 - age] > tuning.ASIDE:
                    evidence, misses = evidence + 1, 0
                else:
                    evidence, misses = evidence - tuning.INTERRUPTION, misses + 1
                if evidence > best:
                    best = evidence
                    if best >= needed:
                        lengths[k] = max(lengths[k], age + 1)
                setbacks = (best - evidence) / tuning.INTERRUPTION
                if misses >= tuning.MOST_MISSES or setbacks > tuning.MOST_SETBACKS:
                    break
        longest = max(longest, lengths[k])
    return longest
