"""The stores of the keys of one partition, and their state.

A key's store is kept as segments, each the estimates that one checkpoint added, named by the
sequence of its first. A segment is deleted once all of its estimates have been evicted.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.engine.protocols import Entries, Position
from rfm_stream.engine.recipe import Recipe, Stream
from rfm_stream.engine.stored import PIECE_BYTES, PROGRESS, STORE, Progress, Segment, dump, load
from rfm_stream.errors import RfmError

_STREAM_BYTES = 1500  # the objects behind one key


class KeptStream(Stream):
    def __init__(self, recipe: Recipe, key: str) -> None:
        super().__init__(recipe, key)
        self.sent = 0  # the newest sequence that went to the sink
        self.sent_in_this_run = False
        self.seen = 0.0
        self.segments: list[int] = []
        self.unsaved = bytearray()
        self.nbytes = 0


def stored_segments(entries: Entries) -> dict[str, list[tuple[int, str]]]:
    """For each key, the first sequence and the name of each segment, oldest first."""
    found = defaultdict(list)
    for name in entries:
        if name.startswith(STORE):
            first, _, key = name.removeprefix(STORE).partition("/")
            found[key].append((int(first), name))
    return {key: sorted(segments) for key, segments in found.items()}


class FuseStage:
    def __init__(self, name: str, recipe: Recipe, entries: Entries, durable: bool) -> None:
        self.name = name
        self._recipe = recipe
        self._durable = durable
        self._estimate_bytes = 8 * recipe.method.size
        self.progress = load(entries[PROGRESS], Progress) if PROGRESS in entries else Progress()
        self.streams: dict[str, KeptStream] = {}
        self.changed: dict[str, KeptStream] = {}
        self._deleted: dict[str, bytes | None] = {}
        self.moved = False
        self.nbytes = 0
        self.stored = 0
        for key, segments in stored_segments(entries).items():
            self._restore(key, segments, entries)

    def extend(self, key: str, estimates: Floats, now: float) -> KeptStream:
        stream = self.streams.get(key)
        if stream is None:
            stream = self.streams[key] = KeptStream(self._recipe, key)
        self.stored -= stream.stored
        stream.extend(estimates)
        stream.seen = now
        if self._durable:
            stream.unsaved += estimates.tobytes()
            del stream.unsaved[: -stream.stored * self._estimate_bytes]
        self.changed[key] = stream
        self._account(stream)
        return stream

    def mark_sent(self, stream: KeptStream) -> None:
        if stream.sent != stream.sequence:
            self.changed[stream.key] = stream
        stream.sent, stream.sent_in_this_run = stream.sequence, True

    def advance(self, position: Position) -> None:
        self.progress.position = dict(position)
        self.moved = True

    def expire(self, key: str, before: float) -> bool:
        """Forget the key, unless a window of it has come since that time."""
        stream = self.streams.get(key)
        if stream is None or stream.seen >= before:
            return False
        del self.streams[key]
        self.changed.pop(key, None)
        self._deleted |= dict.fromkeys(_name(first, key) for first in stream.segments)
        self.nbytes -= stream.nbytes
        self.stored -= stream.stored
        return True

    def changes(self) -> dict[str, bytes | None]:
        changes, self._deleted = self._deleted, {}
        if self._durable:
            if self.moved:
                changes[PROGRESS] = dump(self.progress)
            for stream in self.changed.values():
                changes.update(self._save(stream))
        self.changed, self.moved = {}, False
        return changes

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
                seen=stream.seen,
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
        stream = self.streams[key] = KeptStream(self._recipe, key)
        kept = data[-min(head.stored, self._recipe.store) * size :]
        stream.restore(np.frombuffer(kept).reshape(-1, size // 8), head.sequence, head.memory)
        stream.sent, stream.seen = head.sent, head.seen
        stream.segments = [first for first, _ in names]
        self._account(stream)

    def _account(self, stream: KeptStream) -> None:
        nbytes = stream.fuser.nbytes + _STREAM_BYTES
        self.nbytes += nbytes - stream.nbytes
        self.stored += stream.stored
        stream.nbytes = nbytes


def _name(first: int, key: str) -> str:
    return f"{STORE}{first}/{key}"
