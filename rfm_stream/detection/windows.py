"""The open window and the bounded store of closed ones.

Windows start short, so that a new key soon has several to vote. Whenever the store has twice the
fewest, pairs are merged, until a window holds whole cycles. Only then do old ones drop out.

The extremes of a column's first whole window after an accepted change are kept beside the store,
where they cannot be outvoted. They shrink to the latest windows', so they go when the change does.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.columns import appended, rearranged
from rfm_stream.detection.layout import HIGHEST, LOWEST, VIEWS
from rfm_stream.detection.tuning import FEWEST_WINDOWS, FIRST_WINDOW, FULL_WINDOW, STORE
from rfm_stream.jit import kernel

EMPTY = np.array([-np.inf, np.inf, 0.0, 0.0]).reshape(4, 1, 1)


class Windows:
    def __init__(self, cycle_rows: float) -> None:
        self.full = cycle_rows * math.ceil(FULL_WINDOW / cycle_rows)
        self.halvings = int(math.log2(self.full / FIRST_WINDOW))
        self.filled = 0  # rows in the open window
        self.sequence = 0  # windows closed
        self.open = np.tile(EMPTY, (1, 1, VIEWS))
        self.store = np.empty((0, 4, 1, VIEWS))
        self.settling = np.zeros(1)  # by column: windows to go until its change has been learnt
        self.accepted = np.full((2, 1, VIEWS), -np.inf)  # the highs and negated lows of that change

    @property
    def length(self) -> int:
        return round(self.full / 2**self.halvings)

    def rearrange(self, sources: Ints) -> None:
        self.open = rearranged(self.open, 1, sources, EMPTY)
        self.store = rearranged(self.store, 2, sources, EMPTY)
        self.settling = rearranged(self.settling, 0, sources, 0.0)
        self.accepted = rearranged(self.accepted, 1, sources, -np.inf)

    def close(self, lately: int) -> None:
        self.store = appended(self.store, self.open, STORE)
        _follow_accepted(self.store[-lately:], self.settling, self.accepted)
        self.open[:] = EMPTY
        self.filled = 0
        self.sequence += 1
        if self.halvings and len(self.store) == 2 * FEWEST_WINDOWS:
            first, second = self.store[::2], self.store[1::2]
            self.store = first + second
            self.store[:, HIGHEST] = np.maximum(first[:, HIGHEST], second[:, HIGHEST])
            self.store[:, LOWEST] = np.minimum(first[:, LOWEST], second[:, LOWEST])
            self.halvings -= 1


@kernel
def _follow_accepted(latest: Floats, settling: Floats, accepted: Floats) -> None:
    for j in range(len(settling)):
        for side in range(2):  # HIGHEST and LOWEST
            sign = 1.0 - 2.0 * side
            for v in range(VIEWS):
                kept = accepted[side, j, v]
                if settling[j] == 1:
                    extreme = sign * latest[-1, side, j, v]
                    # A view that was not seen has yet to be learnt.
                    kept = max(kept, math.inf if extreme == -math.inf else extreme)
                late = -math.inf
                for w in range(len(latest) if kept > late else 0):
                    late = max(late, sign * latest[w, side, j, v])
                accepted[side, j, v] = min(kept, late) if late > -math.inf else kept
        settling[j] = max(settling[j] - 1, 0.0)
