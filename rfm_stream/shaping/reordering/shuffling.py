"""Puts any number of rows in a random order, in bounded memory.

Rows are gathered into runs, and each run is shuffled and written to a temporary file. Then every
run is dealt out at random among as many hands as there are runs, and each hand is shuffled. That
makes all orders equally likely. The order depends on the rows alone, not on how they were added.
"""

from collections.abc import Iterator

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.shaping.reordering.spill import SpillFile

_RUN_BYTES = 32 * 1024 * 1024
_FLOAT_BYTES = 8
_SEED = 0
_CANNOT_SPILL = (
    "--shuffle cannot write to {folder}: {cause}. Set TMPDIR to a folder with room for all rows"
)


class RowShuffler:
    """Takes rows of `width` floats, and then gives them all back once."""

    def __init__(self, width: int, run_bytes: int = _RUN_BYTES) -> None:
        self.count = 0
        self._random = np.random.default_rng(_SEED)
        self._run = np.empty((max(run_bytes // (_FLOAT_BYTES * width), 1), width))
        self._filled = 0
        self._file = SpillFile(width, np.float64, _CANNOT_SPILL)
        self._written: list[int] = []  # the length of each run in the file

    def add(self, rows: Floats) -> None:
        self.count += len(rows)
        while len(rows):
            if self._filled == len(self._run):
                self._write_run()
            fitting = rows[: len(self._run) - self._filled]
            self._run[self._filled : self._filled + len(fitting)] = fitting
            self._filled += len(fitting)
            rows = rows[len(fitting) :]

    def hands(self) -> Iterator[Floats]:
        """Give the rows in their random order, about a run's worth at a time."""
        if not self._written:
            yield self._shuffled(self._run[: self._filled])
            return

        self._write_run()
        left = np.array(self._written)
        starts = np.cumsum(left) - left
        for hands_left in range(len(left), 0, -1):
            dealt = self._random.binomial(left, 1 / hands_left)
            parts = list(map(self._file.read, starts.tolist(), dealt.tolist()))
            yield self._shuffled(np.concatenate(parts))
            starts += dealt
            left -= dealt

    def close(self) -> None:
        """Remove the temporary file."""
        self._file.close()

    def _shuffled(self, rows: Floats) -> Floats:
        return rows.take(self._random.permutation(len(rows)), axis=0)

    def _write_run(self) -> None:
        self._file.append(self._shuffled(self._run[: self._filled]))
        self._written.append(self._filled)
        self._filled = 0
