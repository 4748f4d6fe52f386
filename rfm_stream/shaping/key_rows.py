"""Some rows of one key: what shaping hands on to the tasks and the detector."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints


class KeyRows(NamedTuple):
    """Rows that have the same columns, in the order of time. A tick with no sample has no row."""

    key: str
    columns: tuple[str, ...]
    kinds: tuple[str, ...]
    every: int  # the length of a tick, in microseconds
    times: Ints
    values: Floats  # NaN for a missing cell
    positions: Ints  # the origin of each row's last record

    def between(self, start: int, end: int) -> "KeyRows":
        """The rows from `start` until before `end`."""
        chosen = slice(bisect_left(self.times, start), bisect_left(self.times, end))
        return self._replace(
            times=self.times[chosen], values=self.values[chosen], positions=self.positions[chosen]
        )

    def in_columns(self, columns: Sequence[str]) -> Floats:
        """A new matrix of these columns, with NaN in one that the key lacks."""
        places = {name: place for place, name in enumerate(self.columns)}
        padded = np.column_stack([self.values, np.full(len(self.values), np.nan)])
        padding = len(self.columns)
        return padded.take([places.get(name, padding) for name in columns], axis=1)
