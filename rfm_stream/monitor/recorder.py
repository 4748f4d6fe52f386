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
from threading import Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.detection.incidents import time_of
from rfm_stream.engine.output.incident_text import series_name
from rfm_stream.engine.status import Observer
from rfm_stream.monitor.readings import SCORE, TIME, Readings, room_in, rows_of, select

if TYPE_CHECKING:
    from rfm_stream.detection.tracing import Trace

READINGS_BYTES = 128 * 2**20
MOST_CLOSED = 3000  # incidents
MOST_SITUATIONS = 500
MOST_PLOTTED = 300
PLOT_POINTS = 400
ROWS_BEFORE = 160  # an incident, in its plots
ROWS_AFTER = 60
MOST_DEPARTED = 1000  # keys that expired or moved, and stay on the timeline
_MOST_COLUMNS = 5  # plotted for one message
_LEAST_ROOM = 8  # rows of one key
_MOST_ROOM = 2000
_GROWTH = 1.25  # in keys, after which the budget is shared out again
_MIN_SCORES = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
_KEPT_FIELDS = ("learning", "rows", "season", "notes", "peak", "apart")  # of a key's result


@dataclass(slots=True)
class Excerpt:
    """Some columns, from before an incident until after it."""

    readings: Readings
    has_begun: bool = False
    rows_after: int = 0


@dataclass(slots=True, eq=False)
class RecordedIncident:
    """An incident and its plots. Times are in microseconds."""

    key: str
    opening: Mapping[str, Any]  # the first message that was seen
    message: Mapping[str, Any]  # the latest
    opened: int
    closed: int | None = None
    peak: float = 0.0
    excerpts: list[Excerpt] = field(default_factory=list)


@dataclass(slots=True)
class RecordedKey:
    """A key's readings, and what its latest result said. Times are in microseconds."""

    readings: Readings = field(default_factory=Readings)
    first: int | None = None  # the times of its rows
    last: int | None = None
    learned: int | None = None  # that of the first with a score
    fields: Mapping[str, Any] = field(default_factory=dict)
    group: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    filling: list[RecordedIncident] = field(default_factory=list)  # whose excerpts want rows


Rank = Callable[[RecordedIncident], float]


class Recorder(Observer):
    """Observes the engine. Where room runs out, the incidents of the lowest `rank` go first."""

    def __init__(self, min_score: float, rank: Rank) -> None:
        self.lock = Lock()
        self.keys: dict[str, RecordedKey] = {}
        self.open: dict[str, dict[str, RecordedIncident]] = {}  # by key and id
        self.closed: dict[str, RecordedIncident] = {}  # by id
        self.situations: dict[str, Mapping[str, Any]] = {}  # the latest messages, newest last
        self.left_out = 0  # closed ones that there was no room for
        self._min_scores = sorted({*_MIN_SCORES, min_score})
        self._episodes = [0] * (len(self._min_scores) + 1)  # by how many of those they reached
        self._rank = rank
        self._plotted: dict[RecordedIncident, None] = {}
        self._departed: dict[str, None] = {}
        self._planned_keys = 1  # among which the budget is shared out

    def incident(self, message: Mapping[str, Any]) -> None:
        key = message.get("key") or ""
        with self.lock:
            record = self._key(key)
            _note_membership(record, message)
            incident = self._file(key, message)
            if incident.closed is not None and _is_deviation_in_a_group(message):
                self._episodes[bisect_right(self._min_scores, incident.peak)] += 1

            # A later message may name further columns, which get plots of their own.
            plotted: set[str] = set()
            for excerpt in incident.excerpts:
                plotted.update(excerpt.readings.columns)
            named = [series_name(column) for column in message["columns"][:_MOST_COLUMNS]]
            unplotted = [name for name in named if name not in plotted]
            if unplotted:
                incident.excerpts.append(Excerpt(Readings(unplotted)))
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
                # The key has begun anew, and earlier.
                record.readings = Readings()
                record.first = None
            if record.readings.columns != trace.columns:
                record.readings.change_columns(trace.columns)

            record.last = int(trace.times[-1])
            if record.first is None:
                record.first = int(trace.times[0])
            if record.learned is None:
                scored_times = trace.times[np.isfinite(trace.score)]
                if len(scored_times):
                    record.learned = int(scored_times[0])

            if record.filling:
                self._fill(record, rows)
            record.readings.add(rows, self._room(trace.columns))

    def result(self, key: str, fields: Mapping[str, Any], outlying: int) -> None:
        kept = {name: fields.get(name) for name in _KEPT_FIELDS}
        with self.lock:
            self._key(key).fields = kept
            _note_membership(self.keys[key], fields)

    def situation(self, message: Mapping[str, Any] | None) -> None:
        with self.lock:
            closed = [name for name, each in self.situations.items() if each["closed"]]
            if message is None:
                self.situations = {name: self.situations[name] for name in closed}
                return
            self.situations.pop(message["id"], None)
            self.situations[message["id"]] = message
            if len(closed) >= MOST_SITUATIONS:
                del self.situations[closed[0]]

    def forget(self, key: str) -> None:
        """Its past stays in view, since a key that a rebalance takes away often comes back."""
        with self.lock:
            record = self.keys.get(key)
            if record is None:
                return
            for incident in self.open.pop(key, {}).values():
                self._plotted.pop(incident, None)
            record.filling = []
            record.fields = {}

            self._departed[key] = None
            if len(self._departed) > MOST_DEPARTED:
                oldest = next(iter(self._departed))
                del self._departed[oldest]
                del self.keys[oldest]

    def open_incidents(self) -> list[RecordedIncident]:
        """The caller holds the lock."""
        return [incident for by_id in self.open.values() for incident in by_id.values()]

    def incidents(self) -> list[RecordedIncident]:
        """Return all incidents, newest first. The caller holds the lock."""
        incidents = [*self.open_incidents(), *self.closed.values()]
        return sorted(incidents, key=lambda incident: -incident.opened)

    def counts_by_min_score(self) -> list[tuple[float, int]]:
        """Count the deviations that each --min-score would raise. The caller holds the lock."""
        peaks = (record.fields.get("peak") for record in self.keys.values() if not record.group)
        peaks_under_way = [peak for peak in peaks if peak]
        for incident in self.open_incidents():
            if _is_deviation_in_a_group(incident.message):
                peaks_under_way.append(incident.peak)
        counts = []
        for index, min_score in enumerate(self._min_scores):
            ended = sum(self._episodes[index + 1 :])
            under_way = sum(peak >= min_score for peak in peaks_under_way)
            counts.append((min_score, ended + under_way))
        return counts

    def _file(self, key: str, message: Mapping[str, Any]) -> RecordedIncident:
        """Bring a message's incident up to date, and file it last among the open or closed."""
        incident_id = id_of(message)
        open_of_key = self.open.pop(key, {})
        incident = open_of_key.pop(incident_id, None)
        if incident is None:
            incident = self.closed.pop(incident_id, None)
        if incident is None:
            incident = RecordedIncident(key, message, message, time_of(message["opened"]))

        incident.message = message
        incident.peak = max(incident.peak, message.get("score") or 0.0)
        if message.get("closed"):
            incident.closed = time_of(message["closed"])
            self.closed[incident_id] = incident
        else:
            incident.closed = None
            open_of_key[incident_id] = incident

        if open_of_key:
            self.open[key] = open_of_key
        return incident

    def _key(self, key: str) -> RecordedKey:
        """Return a key's record. A new one may make every key's readings shrink."""
        self._departed.pop(key, None)
        if key not in self.keys:
            self.keys[key] = RecordedKey()
            if len(self.keys) > self._planned_keys:
                self._planned_keys = math.ceil(_GROWTH * len(self.keys))
                for record in self.keys.values():
                    record.readings.shrink(self._room(record.readings.columns))
        return self.keys[key]

    def _room(self, columns: Sequence[str]) -> int:
        room = room_in(READINGS_BYTES / self._planned_keys, len(columns))
        return min(room, _MOST_ROOM) if room >= _LEAST_ROOM else 0

    def _fill(self, record: RecordedKey, rows: Floats) -> None:
        """Give a key's new rows to the plots of its incidents."""
        for incident in record.filling:
            if incident.opened > rows[-1, TIME]:
                continue  # its rows are in a later trace
            if incident.closed is None:
                scores = rows[rows[:, TIME] >= incident.opened, SCORE]
                incident.peak = float(np.fmax.reduce(scores, initial=incident.peak))

            useful = []
            for excerpt in incident.excerpts:
                if _extend(excerpt, incident, record.readings, rows):
                    useful.append(excerpt)
            incident.excerpts = useful

            if incident.excerpts:
                self._plotted[incident] = None
            if len(self._plotted) > MOST_PLOTTED:
                self._unplot(min(self._plotted, key=self._rank))
        record.filling = [incident for incident in record.filling if _wants_rows(incident)]

    def _unplot(self, incident: RecordedIncident) -> None:
        self._plotted.pop(incident, None)
        incident.excerpts = []

    def _prune_closed(self) -> None:
        extra = len(self.closed) - MOST_CLOSED
        ranks = {incident_id: self._rank(incident) for incident_id, incident in self.closed.items()}
        for incident_id in heapq.nsmallest(extra, ranks, key=ranks.__getitem__):
            self._unplot(self.closed.pop(incident_id))
        self.left_out += extra


def id_of(message: Mapping[str, Any]) -> str:
    """Return a unique id. A silence that an earlier release opened may have a deviation's."""
    plain = str(message["id"]).removesuffix("/silence")
    return plain if message["kind"] == "deviation" else f"{plain}/silence"


def _is_deviation_in_a_group(message: Mapping[str, Any]) -> bool:
    """Such are counted as they were raised, since a trace does not say what a group excuses."""
    return message["kind"] == "deviation" and bool(message.get("group"))


def _note_membership(record: RecordedKey, message: Mapping[str, Any]) -> None:
    record.group = message.get("group")
    record.labels = message.get("labels", {})


def _wants_rows(incident: RecordedIncident) -> bool:
    if incident.closed is None:
        return True
    return any(excerpt.rows_after < ROWS_AFTER for excerpt in incident.excerpts)


def _extend(excerpt: Excerpt, incident: RecordedIncident, past: Readings, rows: Floats) -> bool:
    """Give an excerpt its share of a key's new rows, which follow `past`.

    Returns False if it could show nothing of the incident.
    """
    columns = excerpt.readings.columns
    rows = select(rows, past.columns, columns)
    if not excerpt.has_begun:
        rows = np.concatenate([select(past.newest(), past.columns, columns), rows])
        if incident.closed is not None and rows[0, TIME] > incident.closed:
            return False
        opening_row = rows[:, TIME].searchsorted(incident.opened)
        rows = rows[max(opening_row - ROWS_BEFORE, 0) :]
        excerpt.has_begun = True

    if incident.closed is not None:
        # The calm rows by which it closed may be here already.
        held = int((excerpt.readings.newest()[:, TIME] > incident.closed).sum())
        during = int(rows[:, TIME].searchsorted(incident.closed, "right"))
        rows = rows[: during + max(ROWS_AFTER - held, 0)]
        excerpt.rows_after = held + len(rows) - during

    excerpt.readings.add(rows, PLOT_POINTS)
    return True
