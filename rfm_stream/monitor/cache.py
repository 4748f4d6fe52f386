"""What the monitor remembers of the data: each key's latest result, its history and recent rows.

The engine's thread writes, for every key of every block, so a call only copies a few bytes. Readers
take no lock: each read is one operation on a dict or a bytearray. Besides one result a key, memory
is fixed. All histories share one budget, and rows are kept only for the first keys and for those
that somebody is looking at.
"""

import heapq
import time
from collections.abc import Mapping
from threading import Lock
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.status import Observer
from rfm_stream.monitor.history import History

Fields = Mapping[str, Any]

HISTORIES_BYTES = 48 * 2**20
ROWS_BYTES = 8 * 2**20
MOST_ROWS = 1000
MOST_WATCHED = 16
_ONE_HISTORY_BYTES = 2**20
_ONE_KEYS_ROWS_BYTES = 256 * 1024


def centre_of(fields: Fields) -> Floats:
    """The values that stand for a result: its location, its mean curve or its centres."""
    for name in ("location", "mean", "centres"):
        if name in fields:
            return np.asarray(fields[name], dtype=np.float64)
    return np.empty(0)


def names_of(fields: Fields) -> list[str]:
    """Of the columns, or of the points of a folded curve."""
    if length := fields.get("curve_length"):
        return [f"{fields['columns'][0]}[{point}]" for point in range(length)]
    return list(fields["columns"])


def deviations_of(fields: Fields) -> Floats:
    """Each column's standard deviation. Clusters have none."""
    if "scale" in fields:
        return np.asarray(fields["scale"])
    return np.sqrt(np.diagonal(fields["scatter"]) if "scatter" in fields else fields["variance"])


class ResultCache(Observer):
    def __init__(self) -> None:
        self.latest: dict[str, Fields] = {}
        self.shifted: set[str] = set()
        self.shifts = 0  # seen to begin: on a fast stream, one can come and go between scrapes
        self._histories: dict[str, History] = {}
        self._allowance = _ONE_HISTORY_BYTES
        self._rows: dict[str, tuple[int, bytearray]] = {}  # with their width
        self._sizes: dict[str, int] = {}  # set aside for each key whose rows are kept unasked
        self._reserved = 0  # their sum
        self._watched: dict[str, None] = {}
        self._watching = Lock()

    def rows(self, key: str, rows: Floats) -> None:
        width, kept = self._rows.get(key, (0, None))
        if kept is None:
            if self._reserved >= ROWS_BYTES:
                return
            self._sizes[key] = 8 * rows.shape[1] * _rows_kept(rows.shape[1])
            self._reserved += self._sizes[key]
        if kept is None or width != rows.shape[1]:  # each key of a shaped run has its own columns
            width, kept = self._rows[key] = rows.shape[1], bytearray()
        most = _rows_kept(width)
        kept += rows[-most:].tobytes()
        del kept[: -8 * width * most]

    def result(self, key: str, fields: Fields, outlying: int) -> None:
        if (values := centre_of(fields)).size:
            history = self._histories.get(key)
            if history is None or history.values != values.size:
                history = self._histories[key] = History(values.size)
                self._share_out()
            history.add(time.time(), outlying, values.tobytes(), self._allowance)
        self.latest[key] = fields
        if fields.get("shift"):
            self.shifts += key not in self.shifted
            self.shifted.add(key)
        else:
            self.shifted.discard(key)

    def forget(self, key: str) -> None:
        self.shifted.discard(key)
        self._reserved -= self._sizes.pop(key, 0)
        for held in (self.latest, self._histories, self._rows):
            held.pop(key, None)

    def first_keys(self, count: int, containing: str = "") -> list[str]:
        keys, part = list(self.latest), containing.casefold()
        return heapq.nsmallest(count, [k for k in keys if part in k.casefold()] if part else keys)

    def first_shifted(self, count: int) -> list[str]:
        return heapq.nsmallest(count, list(self.shifted))

    def history(self, key: str, values: int) -> Floats:
        """A row a point: Unix time, outlying windows since the last point, and the centre."""
        history = self._histories.get(key)
        return (history if history and history.values == values else History(values)).points()

    def recent_rows(self, key: str, width: int) -> Floats:
        """Those of this width, oldest first. From now on, this key's rows are kept."""
        with self._watching:
            if key in self._watched or key not in self._rows:
                self._watched.pop(key, None)
                self._watched[key] = None
            own_width, kept = self._rows.setdefault(key, (0, bytearray()))
            if len(self._watched) > MOST_WATCHED:
                stalest = next(iter(self._watched))
                del self._watched[stalest]
                self._rows.pop(stalest, None)
        rows = np.frombuffer(bytes(kept) if own_width == width else b"")
        return rows.reshape(-1, width)[-_rows_kept(width) :]

    def _share_out(self) -> None:
        if len(self._histories) * self._allowance > HISTORIES_BYTES:
            self._allowance //= 2
            for history in self._histories.values():
                history.fit(self._allowance)


def _rows_kept(width: int) -> int:
    return max(1, min(_ONE_KEYS_ROWS_BYTES // (8 * max(width, 1)), MOST_ROWS))
