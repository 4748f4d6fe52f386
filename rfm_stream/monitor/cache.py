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
from typing import Any, NamedTuple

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
    """Return the values that stand for a result: its location, its mean curve or its centres."""
    for name in ("location", "mean", "centres"):
        if name in fields:
            return np.asarray(fields[name], dtype=np.float64)
    return np.empty(0)


def names_of(fields: Fields) -> list[str]:
    """Return the names of the columns, or of the points of a folded curve."""
    if length := fields.get("curve_length"):
        return [f"{fields['columns'][0]}[{point}]" for point in range(length)]
    return list(fields["columns"])


def deviations_of(fields: Fields) -> Floats:
    """Return each column's standard deviation. Spherical clusters have none."""
    if "scatters" in fields:
        variances = np.diagonal(fields["scatters"], axis1=1, axis2=2)
        return np.sqrt(np.asarray(fields["weights"]) @ variances)
    if "scale" in fields:
        return np.asarray(fields["scale"])
    if "scatter" in fields:
        return np.sqrt(np.diagonal(fields["scatter"]))
    return np.sqrt(fields["variance"])


class _RecentRows(NamedTuple):
    width: int
    data: bytearray  # packed doubles, oldest first


class ResultCache(Observer):
    """Observes the engine, and answers the live page and the metrics."""

    def __init__(self) -> None:
        self.latest: dict[str, Fields] = {}
        self.shifted: set[str] = set()
        self.shifts = 0  # seen to begin: on a fast stream, one can come and go between scrapes

        self._histories: dict[str, History] = {}
        self._allowance = _ONE_HISTORY_BYTES

        self._rows: dict[str, _RecentRows] = {}
        self._reserved_for: dict[str, int] = {}  # bytes, for each key whose rows are kept unasked
        self._reserved = 0  # their sum
        self._watched: dict[str, None] = {}  # keys whose rows were asked for, stalest first
        self._watching = Lock()

    def rows(self, key: str, rows: Floats) -> None:
        recent = self._rows.get(key)
        if recent is None and self._reserved >= ROWS_BYTES:
            return
        width = rows.shape[1]
        most = _rows_kept(width)
        most_bytes = 8 * width * most
        if recent is None:
            self._reserved_for[key] = most_bytes
            self._reserved += most_bytes
        if recent is None or recent.width != width:  # each key of a shaped run has its own columns
            recent = _RecentRows(width, bytearray())
            self._rows[key] = recent

        recent.data.extend(rows[-most:].tobytes())
        del recent.data[:-most_bytes]

    def result(self, key: str, fields: Fields, outlying: int) -> None:
        centre = centre_of(fields)
        if centre.size:
            history = self._histories.get(key)
            if history is None or history.width != centre.size:
                history = History(centre.size)
                self._histories[key] = history
                self._share_out()
            history.add(time.time(), outlying, centre.tobytes(), self._allowance)

        self.latest[key] = fields
        if not fields.get("shift"):
            self.shifted.discard(key)
        elif key not in self.shifted:
            self.shifts += 1
            self.shifted.add(key)

    def forget(self, key: str) -> None:
        self.shifted.discard(key)
        self._reserved -= self._reserved_for.pop(key, 0)
        for held in (self.latest, self._histories, self._rows):
            held.pop(key, None)

    def first_keys(self, count: int, containing: str = "") -> list[str]:
        keys = list(self.latest)  # a copy, since the engine may add to it meanwhile
        if containing:
            part = containing.casefold()
            keys = [key for key in keys if part in key.casefold()]
        return heapq.nsmallest(count, keys)

    def first_shifted(self, count: int) -> list[str]:
        return heapq.nsmallest(count, list(self.shifted))

    def history(self, key: str, width: int) -> Floats:
        """Return a row a point: Unix time, outlying windows since the last one, and the centre."""
        history = self._histories.get(key)
        if history is None or history.width != width:
            history = History(width)
        return history.points()

    def recent_rows(self, key: str, width: int) -> Floats:
        """Return the key's rows if they have this width, oldest first, and keep its later ones."""
        with self._watching:
            if key in self._watched or key not in self._rows:
                self._watched.pop(key, None)
                self._watched[key] = None
            recent = self._rows.setdefault(key, _RecentRows(0, bytearray()))
            if len(self._watched) > MOST_WATCHED:
                stalest = next(iter(self._watched))
                del self._watched[stalest]
                self._rows.pop(stalest, None)

        data = bytes(recent.data) if recent.width == width else b""
        return np.frombuffer(data).reshape(-1, width)[-_rows_kept(width) :]

    def _share_out(self) -> None:
        """Halve every history's allowance once they would outgrow their budget."""
        if len(self._histories) * self._allowance > HISTORIES_BYTES:
            self._allowance //= 2
            for history in self._histories.values():
                history.fit(self._allowance)


def _rows_kept(width: int) -> int:
    fitting = _ONE_KEYS_ROWS_BYTES // (8 * max(width, 1))
    return max(1, min(fitting, MOST_ROWS))
