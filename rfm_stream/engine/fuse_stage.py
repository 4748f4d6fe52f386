"""The stores of the keys of one partition, and their state.

A key's store is kept as segments, each the estimates that one checkpoint added, named by the
sequence of its first. A segment is deleted once all of its estimates have been evicted.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.bound_task import BoundTask, Stream
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.state.stored import (
    PIECE_BYTES,
    PROGRESS,
    STORE,
    Progress,
    Segment,
    dump,
    load,
)
from rfm_stream.errors import RfmError

_MOST_DELETIONS = 20_000
_STREAM_BYTES = 1500  # the objects behind one key
_SCATTERED = (
    "values came on several partitions, and each is folded on its own: if they are one series, "
    "these curves are wrong, so give its messages one Kafka key"
)


class KeptStream(Stream):
    def __init__(self, bound: BoundTask, key: str) -> None:
        super().__init__(bound, key)
        self.sent = 0  # the newest sequence that went to a sink which keeps it
        self.sent_in_this_run = 0
        self.sent_to = 0  # a checksum of that sink's address, and of the settings
        self.feeders: list[str] = []  # the input partitions that have rows of the key
        self.final: Mapping[str, Any] | None = None  # the last result, kept for the end
        self.segments: list[int] = []
        self.unsaved = bytearray()
        self.nbytes = 0

    def fields(self, notes: Sequence[str] = ()) -> dict[str, Any]:
        scattered = self.bound.curve_length and len(self.feeders) > 1
        return super().fields([*notes, _SCATTERED] if scattered else notes)


def stored_segments(entries: Entries) -> dict[str, list[tuple[int, str]]]:
    """For each key, the first sequence and the name of each segment, oldest first."""
    found = defaultdict(list)
    for name in entries:
        if name.startswith(STORE):
            first, _, key = name.removeprefix(STORE).partition("/")
            found[key].append((int(first), name))
    return {key: sorted(segments) for key, segments in found.items()}


class FuseStage:
    def __init__(self, name: str, bound: BoundTask, entries: Entries, durable: bool) -> None:
        self.name = name
        self._bound = bound
        self._durable = durable
        self._estimate_bytes = 8 * bound.method.size
        self.progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        self.streams: dict[str, KeptStream] = {}
        self.changed: dict[str, KeptStream] = {}
        self._pending: dict[str, bytes | None] = {}
        self._expired: dict[str, list[int]] = {}  # the segments that are still to be deleted
        self.moved = False
        self.nbytes = 0
        self.stored = 0
        for key, segments in stored_segments(entries).items():
            self._restore(key, segments, entries)

    def extend(self, key: str, estimates: Floats, partition: str) -> KeptStream:
        stream = self.streams.get(key)
        if stream is None:
            self._delete_expired(key)
            stream = self.streams[key] = KeptStream(self._bound, key)
        self.stored -= stream.stored
        stream.extend(estimates)
        self.fed_by(key, partition)
        if self._durable:
            stream.unsaved += estimates.tobytes()
            del stream.unsaved[: -stream.stored * self._estimate_bytes]
        self.changed[key] = stream
        self._account(stream)
        return stream

    def mark_sent(self, stream: KeptStream, sink: int) -> None:
        stream.sent, stream.sent_to = stream.sequence, sink
        self.changed[stream.key] = stream

    def advance(self, position: Position) -> None:
        self.progress.position = dict(position)
        self.moved = True

    def fed_by(self, key: str, partition: str) -> None:
        stream = self.streams.get(key)
        if stream and partition not in stream.feeders:
            stream.feeders.append(partition)
            self.changed[key] = stream

    def left_by(self, key: str, partition: str) -> bool:
        """Returns whether the key has expired, as no input partition feeds it any longer."""
        stream = self.streams.get(key)
        if stream is None or partition not in stream.feeders:
            return False
        stream.feeders.remove(partition)
        self.changed[key] = stream
        if stream.feeders:
            return False
        del self.streams[key], self.changed[key]
        self.progress.expired_windows += stream.sequence
        self.moved = True
        self.nbytes -= stream.nbytes
        self.stored -= stream.stored
        if stream.segments:
            grave = Segment(
                estimates=b"", sequence=0, stored=0, sent=0, sent_to=0, feeders=[], memory=b""
            )
            self._pending[_name(stream.segments[-1], key)] = dump(grave)
            self._expired[key] = stream.segments
        return True

    @property
    def has_garbage(self) -> bool:
        return bool(self._expired)

    def changes(self) -> dict[str, bytes | None]:
        # Thousands of keys may expire together, with more segments than one transaction can take.
        deleted = 0
        while self._expired and deleted < _MOST_DELETIONS:
            deleted += self._delete_expired(next(iter(self._expired)))
        changes, self._pending = self._pending, {}
        if self._durable:
            if self.moved:
                changes[PROGRESS] = dump(self.progress)
            for stream in self.changed.values():
                changes.update(self._save(stream))
        self.changed, self.moved = {}, False
        return changes

    def _delete_expired(self, key: str) -> int:
        segments = self._expired.pop(key, [])
        self._pending |= dict.fromkeys(_name(first, key) for first in segments)
        return len(segments)

    def _save(self, stream: KeptStream) -> Iterator[tuple[str, bytes | None]]:
        size, data, segments = self._estimate_bytes, stream.unsaved, stream.segments
        first = stream.sequence - len(data) // size + 1
        step = max(1, PIECE_BYTES // size) * size
        memory = stream.fuser.memory()
        # With no new estimate the segment is empty, and the next one takes its name.
        for at in range(0, len(data) or 1, step):
            segment = Segment(
                estimates=bytes(data[at : at + step]),
                sequence=stream.sequence,
                stored=stream.stored,
                sent=stream.sent,
                sent_to=stream.sent_to,
                feeders=stream.feeders,
                memory=memory if at + step >= len(data) else b"",
            )
            if first + at // size not in segments[-1:]:
                segments.append(first + at // size)
            yield _name(segments[-1], stream.key), dump(segment)
        stream.unsaved = bytearray()
        oldest = stream.sequence - stream.stored + 1
        while len(segments) > 1 and segments[1] <= oldest:
            yield _name(segments.pop(0), stream.key), None

    def _restore(self, key: str, names: list[tuple[int, str]], entries: Entries) -> None:
        segments = [load(entries.pop(name), Segment) for _, name in names]
        head, size = segments[-1], self._estimate_bytes
        if not head.stored:
            self._expired[key] = [first for first, _ in names]
            return
        data = bytearray()
        expected = names[0][0]
        for (first, _), segment in zip(names, segments, strict=True):
            if first != expected or len(segment.estimates) % size:
                data.clear()
                break
            data += segment.estimates
            expected += len(segment.estimates) // size
        if expected != head.sequence + 1 or len(data) < head.stored * size:
            raise RfmError(
                f"the stored windows of key {key!r} are incomplete: restore the state from a "
                "backup, or start afresh with `rfm-stream reset`"
            )
        stream = self.streams[key] = KeptStream(self._bound, key)
        kept = data[-min(head.stored, self._bound.store) * size :]
        stream.restore(np.frombuffer(kept).reshape(-1, size // 8), head.sequence, head.memory)
        stream.sent, stream.sent_to, stream.feeders = head.sent, head.sent_to, head.feeders
        stream.segments = [first for first, _ in names]
        self._account(stream)

    def _account(self, stream: KeptStream) -> None:
        nbytes = stream.fuser.nbytes + _STREAM_BYTES
        self.nbytes += nbytes - stream.nbytes
        self.stored += stream.stored
        stream.nbytes = nbytes


def _name(first: int, key: str) -> str:
    return f"{STORE}{first}/{key}"
