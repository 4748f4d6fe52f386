"""The last stage of rows: it holds the store of each key of one partition, and keeps it in state.

A key's store is kept as segments, each the estimates that one checkpoint added, named by the
sequence of its first. A segment is deleted once all of its estimates have been evicted.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.state.stored import (
    PIECE_BYTES,
    PROGRESS,
    STORE,
    Segment,
    dump,
    load,
    stored_progress,
)
from rfm_stream.errors import RfmError

_MOST_DELETIONS = 20_000  # in one checkpoint
_STREAM_BYTES = 1500  # the Python objects behind one key
_SCATTERED = (
    "values came on several partitions, and each is folded on its own: if they are one series, "
    "these curves are wrong, so give its messages one Kafka key"
)
# It takes the place of an expired key's newest segment, until all of them have been deleted.
_GRAVE = Segment(estimates=b"", sequence=0, stored=0, sent=0, sent_to=0, feeders=[], memory=b"")


class KeptStream(Stream):
    """A stream, with what is stored and what was published of it."""

    def __init__(self, bound: BoundTask, key: str) -> None:
        super().__init__(bound, key)
        self.sent = 0  # the newest sequence that went to a sink which keeps it
        self.sent_in_this_run = 0
        self.sent_to = 0  # a checksum of that sink's address, and of the settings
        self.feeders: list[str] = []  # the input partitions that have rows of the key
        self.final: Mapping[str, Any] | None = None  # the last result, kept for the end
        self.segments: list[int] = []  # the first sequence of each
        self.unsaved = bytearray()  # the estimates since the last checkpoint
        self.nbytes = 0

    def fields(self, notes: Sequence[str] = ()) -> dict[str, Any]:
        if self.bound.curve_length and len(self.feeders) > 1:
            notes = [*notes, _SCATTERED]
        return super().fields(notes)


class SegmentEntry(NamedTuple):
    """Where one segment is in a partition's state."""

    first: int  # the sequence of its first estimate
    name: str


def stored_segments(entries: Entries) -> dict[str, list[SegmentEntry]]:
    """Find the segments of each key, oldest first."""
    by_key = defaultdict(list)
    for name in entries:
        if name.startswith(STORE):
            first, _, key = name.removeprefix(STORE).partition("/")
            by_key[key].append(SegmentEntry(int(first), name))
    return {key: sorted(segments) for key, segments in by_key.items()}


class FuseStage:
    """One partition of keys."""

    def __init__(self, name: str, bound: BoundTask, entries: Entries, durable: bool) -> None:
        self.name = name
        self._bound = bound
        self._durable = durable
        self.progress = stored_progress(entries)
        self.streams: dict[str, KeptStream] = {}
        self.nbytes = 0
        self.stored = 0  # windows, of all keys

        # What the next checkpoint has to store.
        self.changed: dict[str, KeptStream] = {}
        self._has_moved = False
        self._pending: dict[str, bytes | None] = {}
        self._expired: dict[str, list[int]] = {}  # the segments that are still to be deleted

        for key, segments in stored_segments(entries).items():
            self._restore(key, segments, entries)

    def extend(self, key: str, estimates: Floats, partition: str) -> list[dict[str, Any]]:
        """Add to a key's store the estimates from an input partition, and return its changes."""
        stream = self.streams.get(key)
        if stream is None:
            self._delete_expired(key)
            stream = KeptStream(self._bound, key)
            self.streams[key] = stream

        stored_before = stream.stored
        changes = stream.extend(estimates)
        self.stored += stream.stored - stored_before
        self._measure(stream)

        self.fed_by(key, partition)
        self.changed[key] = stream
        if self._durable:
            stream.unsaved += estimates.tobytes()
            del stream.unsaved[: -stream.stored * self._bound.estimate_bytes]
        return changes

    def mark_sent(self, stream: KeptStream, sink: int) -> None:
        stream.sent = stream.sequence
        stream.sent_to = sink
        self.changed[stream.key] = stream

    def advance(self, position: Position) -> None:
        """Note how far the relay has been read."""
        self.progress.position = dict(position)
        self._has_moved = True

    def fed_by(self, key: str, partition: str) -> None:
        """Note that an input partition has rows of the key."""
        stream = self.streams.get(key)
        if stream and partition not in stream.feeders:
            stream.feeders.append(partition)
            self.changed[key] = stream

    def left_by(self, key: str, partition: str) -> bool:
        """Note that it no longer has. Returns whether it was the last, so that the key expired."""
        stream = self.streams.get(key)
        if stream is None or partition not in stream.feeders:
            return False
        stream.feeders.remove(partition)
        if stream.feeders:
            self.changed[key] = stream
            return False
        self._expire(stream)
        return True

    @property
    def has_garbage(self) -> bool:
        """Whether segments of expired keys are still to be deleted."""
        return bool(self._expired)

    def changes(self) -> dict[str, bytes | None]:
        """What the next checkpoint must store, or with None delete."""
        # Thousands of keys may expire together, with more segments than one transaction can take.
        deleted = 0
        while self._expired and deleted < _MOST_DELETIONS:
            deleted += self._delete_expired(next(iter(self._expired)))

        changes = self._pending
        if self._durable:
            if self._has_moved:
                changes[PROGRESS] = dump(self.progress)
            for stream in self.changed.values():
                changes.update(self._save(stream))

        self._pending = {}
        self.changed = {}
        self._has_moved = False
        return changes

    def _expire(self, stream: KeptStream) -> None:
        key = stream.key
        del self.streams[key]
        self.changed.pop(key, None)
        self.nbytes -= stream.nbytes
        self.stored -= stream.stored
        self.progress.expired_windows += stream.sequence
        self._has_moved = True
        if stream.segments:
            self._pending[_segment_name(stream.segments[-1], key)] = dump(_GRAVE)
            self._expired[key] = stream.segments

    def _delete_expired(self, key: str) -> int:
        """Returns how many segments that was."""
        segments = self._expired.pop(key, [])
        for first in segments:
            self._pending[_segment_name(first, key)] = None
        return len(segments)

    def _save(self, stream: KeptStream) -> Iterator[tuple[str, bytes | None]]:
        estimate_bytes = self._bound.estimate_bytes
        segment_bytes = max(1, PIECE_BYTES // estimate_bytes) * estimate_bytes
        unsaved = stream.unsaved
        first_unsaved = stream.sequence - len(unsaved) // estimate_bytes + 1
        memory = stream.fuser.memory()

        # With no new estimate the segment is empty, and the next one takes its name.
        for start in range(0, max(len(unsaved), 1), segment_bytes):
            end = start + segment_bytes
            segment = Segment(
                estimates=bytes(unsaved[start:end]),
                sequence=stream.sequence,
                stored=stream.stored,
                sent=stream.sent,
                sent_to=stream.sent_to,
                feeders=stream.feeders,
                memory=memory if end >= len(unsaved) else b"",
            )
            first = first_unsaved + start // estimate_bytes
            if not stream.segments or stream.segments[-1] != first:
                stream.segments.append(first)
            yield _segment_name(first, stream.key), dump(segment)
        stream.unsaved = bytearray()

        while len(stream.segments) > 1 and stream.segments[1] <= stream.oldest_stored:
            yield _segment_name(stream.segments.pop(0), stream.key), None

    def _restore(self, key: str, places: list[SegmentEntry], entries: Entries) -> None:
        firsts = [place.first for place in places]
        segments = [load(entries.pop(place.name), Segment) for place in places]
        newest = segments[-1]
        if not newest.stored:
            self._expired[key] = firsts
            return

        estimate_bytes = self._bound.estimate_bytes
        data = bytearray().join(segment.estimates for segment in segments)
        is_enough = len(data) >= newest.stored * estimate_bytes
        if not (is_enough and _are_consecutive(firsts, segments, estimate_bytes)):
            raise RfmError(
                f"the stored windows of key {key!r} are incomplete: restore the state from a "
                "backup, or start afresh with `rfm-stream reset`"
            )

        count = min(newest.stored, self._bound.store)
        estimates = np.frombuffer(data[-count * estimate_bytes :]).reshape(count, -1)
        stream = KeptStream(self._bound, key)
        stream.restore(estimates, newest.sequence, newest.memory)
        stream.sent = newest.sent
        stream.sent_to = newest.sent_to
        stream.feeders = newest.feeders
        stream.segments = firsts

        self.streams[key] = stream
        self.stored += stream.stored
        self._measure(stream)

    def _measure(self, stream: KeptStream) -> None:
        nbytes = stream.fuser.nbytes + _STREAM_BYTES
        self.nbytes += nbytes - stream.nbytes
        stream.nbytes = nbytes


def _are_consecutive(firsts: list[int], segments: list[Segment], estimate_bytes: int) -> bool:
    """Whether each segment begins where the one before ends, up to the key's last estimate."""
    expected = firsts[0]
    for first, segment in zip(firsts, segments, strict=True):
        count, odd_bytes = divmod(len(segment.estimates), estimate_bytes)
        if first != expected or odd_bytes:
            return False
        expected += count
    return expected == segments[-1].sequence + 1


def _segment_name(first: int, key: str) -> str:
    return f"{STORE}{first}/{key}"
