"""Some rows of one key: what shaping hands on to the tasks and the detector."""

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

    def in_columns(self, columns: Sequence[str]) -> Floats:
        """A new matrix of these columns, with NaN in one that the key lacks."""
        places = {name: place for place, name in enumerate(self.columns)}
        padded = np.column_stack([self.values, np.full(len(self.values), np.nan)])
        padding = len(self.columns)
        return padded.take([places.get(name, padding) for name in columns], axis=1)

    def on_every_tick(self, values: Floats, length: int, before: int | None) -> tuple[Floats, Ints]:
        """One column with NaN for each tick that has no row, so that a gap shifts no curve.

        `before` is the time of the row before these. Whole curves of `length` within a gap are left
        out. The second result has, for each tick, the index of the row at or after it.
        """
        if before is None:
            before = self.times[0] - self.every
        steps = np.diff(self.times, prepend=before) // self.every
        shortened = length + (steps - 1) % length + 1
        places = np.cumsum(np.where(steps > length, shortened, steps)) - 1

        filled = np.full((places[-1] + 1, 1), np.nan)
        filled[places] = values
        return filled, np.searchsorted(places, np.arange(len(filled)))
