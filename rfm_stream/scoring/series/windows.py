"""The open window and the bounded store of closed ones.

Windows start short, so that a new key soon has several to vote. Whenever the store has twice the
fewest, pairs are merged, until a window holds whole cycles. Only then do old ones drop out.
"""

import math

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.scoring.series.columns import appended, rearranged
from rfm_stream.scoring.series.layout import HIGHEST, LOWEST, VIEWS
from rfm_stream.scoring.series.tuning import FEWEST_WINDOWS, FIRST_WINDOW, FULL_WINDOW, STORE

EMPTY = np.array([-np.inf, np.inf, 0.0, 0.0]).reshape(4, 1, 1)


class Windows:
    def __init__(self, cycle_rows: float) -> None:
        self.full = cycle_rows * math.ceil(FULL_WINDOW / cycle_rows)
        self.halvings = int(math.log2(self.full / FIRST_WINDOW))
        self.filled = 0  # rows in the open window
        self.sequence = 0  # windows closed
        self.open = np.tile(EMPTY, (1, 1, VIEWS))
        self.store = np.empty((0, 4, 1, VIEWS))
        # By column: the windows that it still has to settle for, and those that it settled in.
        self.settling = np.zeros(1)
        self.accepted = np.zeros((0, 1))

    @property
    def length(self) -> int:
        return round(self.full / 2**self.halvings)

    def rearrange(self, sources: Ints) -> None:
        self.open = rearranged(self.open, 1, sources, EMPTY)
        self.store = rearranged(self.store, 2, sources, EMPTY)
        self.settling = rearranged(self.settling, 0, sources, 0.0)
        self.accepted = rearranged(self.accepted, 1, sources, 0.0)

    def close(self) -> None:
        self.store = appended(self.store, self.open, STORE)
        self.accepted = appended(self.accepted, self.settling, STORE)
        self.open[:] = EMPTY
        self.settling = np.maximum(self.settling - 1, 0)
        self.filled = 0
        self.sequence += 1
        if self.halvings and len(self.store) == 2 * FEWEST_WINDOWS:
            first, second = self.store[::2], self.store[1::2]
            self.store = first + second
            self.store[:, HIGHEST] = np.maximum(first[:, HIGHEST], second[:, HIGHEST])
            self.store[:, LOWEST] = np.minimum(first[:, LOWEST], second[:, LOWEST])
            self.accepted = np.maximum(self.accepted[::2], self.accepted[1::2])
            self.halvings -= 1
