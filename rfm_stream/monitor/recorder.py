"""What the live page and the report remember of `watch`: keys, incidents, and the rows round them.

Besides a few numbers for each key and open incident, memory is fixed. The keys' readings share one
budget. Of incidents, and of their plots, those that rank highest are kept.

The engine's thread writes. It tells of an incident before the trace that holds its rows. A reader
takes `lock`, copies what it needs, and lets go.
"""

import heapq
import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.status import Observer
from rfm_stream.monitor.readings import SCORE, TIME, Readings, room_in, rows_of, select

if TYPE_CHECKING:
    from rfm_stream.tasks.series import Trace

READINGS_BYTES = 128 * 2**20
MOST_CLOSED = 3000  # incidents
MOST_PLOTTED = 300
PLOT_POINTS = 400
ROWS_BEFORE, ROWS_AFTER = 160, 60  # an incident, in its plots
MOST_DEPARTED = 1000  # keys that expired or moved, and stay on the timeline
_MOST_COLUMNS = 5  # plotted for one message
_LEAST_ROOM, _MOST_ROOM = 8, 2000  # rows of one key
_GROWTH = 1.25  # in keys, after which the budget is shared out again
_MIN_SCORES = 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0


@dataclass(slots=True)
class Excerpt:
    """Some columns, from before an incident until after it."""

    readings: Readings
    has_begun: bool = False
    rows_after: int = 0


@dataclass(slots=True, eq=False)
class RecordedIncident:
    key: str
    opening: Mapping[str, Any]  # the first message that was seen
    message: Mapping[str, Any]  # the latest
    opened: int
    closed: int | None = None
    peak: float = 0.0
    excerpts: list[Excerpt] = field(default_factory=list)


@dataclass(slots=True)
class RecordedKey:
    readings: Readings = field(default_factory=Readings)
    first: int | None = None  # the times of its rows
    last: int | None = None
    learned: int | None = None  # that of the first with a score
    fields: Mapping[str, Any] = field(default_factory=dict)
    filling: list[RecordedIncident] = field(default_factory=list)  # whose excerpts want rows


Rank = Callable[[RecordedIncident], float]


class Recorder(Observer):
    def __init__(self, min_score: float, rank: Rank) -> None:
        self.lock = Lock()
        self.keys: dict[str, RecordedKey] = {}
        self.open: dict[str, dict[str, RecordedIncident]] = {}  # by key and id
        self.closed: dict[str, RecordedIncident] = {}  # by id
        self.left_out = 0  # closed ones that there was no room for
        self._min_scores = sorted({*_MIN_SCORES, min_score})
        self._episodes = [0] * (len(self._min_scores) + 1)  # by how many of those they reached
        self._rank = rank
        self._plotted: dict[RecordedIncident, None] = {}
        self._departed: dict[str, None] = {}
        self._planned_keys = 1

    def incident(self, message: Mapping[str, Any]) -> None:
        key, name = message.get("key") or "", id_of(message)
        with self.lock:
            record, others = self._key(key), self.open.pop(key, {})
            incident = others.pop(name, None) or self.closed.pop(name, None)
            incident = incident or RecordedIncident(key, message, message, _time(message["opened"]))
            incident.message = message
            incident.peak = max(incident.peak, message.get("score") or 0.0)
            incident.closed = _time(message["closed"]) if message.get("closed") else None
            (others if incident.closed is None else self.closed)[name] = incident
            if others:
                self.open[key] = others
            shown = {name for each in incident.excerpts for name in each.readings.columns}
            named = [column["name"] for column in message["columns"][:_MOST_COLUMNS]]
            if fresh := [name for name in named if name not in shown]:
                incident.excerpts.append(Excerpt(Readings(fresh)))
                if incident not in record.filling:
                    record.filling.append(incident)
            if len(self.closed) > 1.1 * MOST_CLOSED:
                self._prune_closed()

    def trace(self, key: str, trace: "Trace") -> None:
        rows = rows_of(trace)
        with self.lock:
            for _, peak in trace.peaks:
                self._episodes[bisect_right(self._min_scores, peak)] += 1
            if not len(rows):
                return
            record = self._key(key)
            if record.last is not None and trace.times[0] <= record.last:
                record.readings, record.first = Readings(), None  # it has begun anew, and earlier
            if record.readings.columns != trace.columns:
                record.readings.change_columns(trace.columns)
            record.last = int(trace.times[-1])
            if record.first is None:
                record.first = int(trace.times[0])
            if record.learned is None and len(scored := trace.times[np.isfinite(trace.score)]):
                record.learned = int(scored[0])
            if record.filling:
                self._fill(record, rows)
            record.readings.add(rows, self._room(trace.columns))

    def result(self, key: str, fields: Mapping[str, Any], outlying: int) -> None:
        kept = {name: fields.get(name) for name in ("learning", "rows", "season", "notes", "peak")}
        with self.lock:
            self._key(key).fields = kept

    def forget(self, key: str) -> None:
        """Its past stays in view, since a key that a rebalance takes away often comes back."""
        with self.lock:
            if (record := self.keys.get(key)) is None:
                return
            for incident in self.open.pop(key, {}).values():
                self._plotted.pop(incident, None)
            record.filling, record.fields = [], {}
            self._departed[key] = None
            if len(self._departed) > MOST_DEPARTED:
                oldest = next(iter(self._departed))
                del self._departed[oldest], self.keys[oldest]

    def incidents(self) -> list[RecordedIncident]:
        """Newest first. Hold the lock."""
        still_open = (each for own in self.open.values() for each in own.values())
        return sorted([*still_open, *self.closed.values()], key=lambda each: -each.opened)

    def counts_by_min_score(self) -> list[tuple[float, int]]:
        """The deviations that each --min-score would have raised. Hold the lock."""
        under_way = [peak for each in self.keys.values() if (peak := each.fields.get("peak"))]
        return [
            (least, sum(self._episodes[at + 1 :]) + sum(peak >= least for peak in under_way))
            for at, least in enumerate(self._min_scores)
        ]

    def _key(self, key: str) -> RecordedKey:
        self._departed.pop(key, None)
        if key not in self.keys:
            self.keys[key] = RecordedKey()
            if len(self.keys) > self._planned_keys:
                self._planned_keys = math.ceil(_GROWTH * len(self.keys))
                for each in self.keys.values():
                    each.readings.shrink(self._room(each.readings.columns))
        return self.keys[key]

    def _room(self, columns: Sequence[str]) -> int:
        room = room_in(READINGS_BYTES / self._planned_keys, len(columns))
        return min(room, _MOST_ROOM) if room >= _LEAST_ROOM else 0

    def _fill(self, record: RecordedKey, rows: Floats) -> None:
        for incident in record.filling:
            if incident.opened > rows[-1, TIME]:
                continue  # its rows are in a later trace
            if incident.closed is None:
                scores = rows[rows[:, TIME] >= incident.opened, SCORE]
                incident.peak = float(np.fmax.reduce(scores, initial=incident.peak))
            incident.excerpts = [
                each for each in incident.excerpts if _extend(each, incident, record.readings, rows)
            ]
            if incident.excerpts:
                self._plotted[incident] = None
            if len(self._plotted) > MOST_PLOTTED:
                self._unplot(min(self._plotted, key=self._rank))
        record.filling = [
            incident
            for incident in record.filling
            if incident.closed is None or any(e.rows_after < ROWS_AFTER for e in incident.excerpts)
        ]

    def _unplot(self, incident: RecordedIncident) -> None:
        self._plotted.pop(incident, None)
        incident.excerpts = []

    def _prune_closed(self) -> None:
        extra = len(self.closed) - MOST_CLOSED
        for name in heapq.nsmallest(extra, self.closed, lambda name: self._rank(self.closed[name])):
            self._unplot(self.closed.pop(name))
        self.left_out += extra


def id_of(message: Mapping[str, Any]) -> str:
    """A silence and a deviation of one key may open at the same time."""
    return str(message["id"]) if message["kind"] == "deviation" else f"{message['id']}/silence"


def _extend(excerpt: Excerpt, incident: RecordedIncident, key: Readings, rows: Floats) -> bool:
    """Give it its share of a key's new rows. False if it could show nothing of the incident."""
    rows = select(rows, key.columns, excerpt.readings.columns)
    if not excerpt.has_begun:
        rows = np.concatenate([select(key.newest(), key.columns, excerpt.readings.columns), rows])
        if incident.closed is not None and rows[0, TIME] > incident.closed:
            return False
        rows = rows[max(rows[:, TIME].searchsorted(incident.opened) - ROWS_BEFORE, 0) :]
        excerpt.has_begun = True
    if incident.closed is not None:
        # The calm rows by which it closed may be here already.
        held = int((excerpt.readings.newest()[:, TIME] > incident.closed).sum())
        during = int(rows[:, TIME].searchsorted(incident.closed, "right"))
        rows = rows[: during + max(ROWS_AFTER - held, 0)]
        excerpt.rows_after = held + len(rows) - during
    excerpt.readings.add(rows, PLOT_POINTS)
    return True


def _time(text: str) -> int:
    return round(datetime.fromisoformat(text).timestamp() * 1e6)
