"""The last `size` estimates, as one contiguous array, oldest first.

So a sum over the store has the same order, and the same bits, however the store was filled. Memory
follows what is stored: the buffer grows by a quarter, and slides back when its slack is used up.
"""

import numpy as np

from rfm_stream.arrays import Floats


class Store:
    """Holds the last `size` estimates, each of `width` floats."""

    __slots__ = ("_buffer", "_end", "_start", "sequence", "size")

    def __init__(self, size: int, width: int) -> None:
        self.size = size
        self.sequence = 0  # estimates appended since the job began
        self._buffer = np.empty((0, width))
        self._start = 0
        self._end = 0

    def __len__(self) -> int:
        return self._end - self._start

    @property
    def rows(self) -> Floats:
        """The estimates, as a view that is good until the next `extend`."""
        return self._buffer[self._start : self._end]

    @property
    def nbytes(self) -> int:
        return self._buffer.nbytes

    def extend(self, estimates: Floats) -> None:
        """Append estimates, and evict the oldest beyond the store's size."""
        self.sequence += len(estimates)
        estimates = estimates[-self.size :]
        count = len(estimates)

        self._start = max(self._start, self._end + count - self.size)
        if self._end + count > len(self._buffer):
            self._make_room(count)
        self._buffer[self._end : self._end + count] = estimates
        self._end += count

    def _make_room(self, count: int) -> None:
        """Move the estimates to the start of a buffer that has room for `count` more."""
        kept = self.rows
        needed = len(kept) + count
        capacity = min(needed + needed // 4, self.size + self.size // 8) + 1
        if capacity > len(self._buffer):
            self._buffer = np.empty((capacity, self._buffer.shape[1]))

        self._buffer[: len(kept)] = kept
        self._start = 0
        self._end = len(kept)
