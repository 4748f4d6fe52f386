"""Keeps waiting rows in state, as a log of chunks.

A checkpoint appends the rows that arrived since the last one and still wait, for all keys in one
chunk. The oldest chunks are deleted once no waiting row is in them. When the log outgrows its live
rows, the keys that pin its oldest chunk are written again, so one slow key cannot make it grow.
"""

from collections import OrderedDict, deque
from typing import NamedTuple

from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.state.stored import PIECE_BYTES, Appended, Chunk, dump, load
from rfm_stream.shaping.waiting import Queue, Waiting

_ENTRY_BYTES = 48
_CHUNK_BYTES = 256  # what a record costs its store, so that tiny chunks count too
_MOST_GROWTH = 3
_SLACK_BYTES = 64 * 1024
_REWRITE_BYTES = 4 * 1024 * 1024  # in one checkpoint, beyond what it appends


class _Saved(NamedTuple):
    first_chunk: int
    queue: Queue
    taken: int
    nbytes: int


class Journal:
    def __init__(self, waiting: Waiting, prefix: str, entries: Entries) -> None:
        """Fill `waiting` from the chunks under `prefix`, which are removed from `entries`."""
        self._waiting = waiting
        self._prefix = prefix
        self._saved: OrderedDict[str, _Saved] = OrderedDict()  # oldest first chunk first
        self._chunks: deque[tuple[int, int]] = deque()  # number and size
        self._nbytes = 0
        self._next = 0
        self._open: list[Appended] = []
        self._open_bytes = 0
        self._changes: dict[str, bytes | None] = {}
        numbers = sorted(int(name[len(prefix) :]) for name in entries if name.startswith(prefix))
        for number in numbers:
            self._replay(number, entries.pop(f"{prefix}{number}"))
        waiting.nbytes = sum(queue.nbytes for queue in waiting.queues.values())

    def changes(self) -> dict[str, bytes | None]:
        """What to write and delete so that the state holds the rows that wait now."""
        touched = self._waiting.touched
        written = sum(self._save(key) for key in sorted(touched))
        touched.clear()
        self._seal()
        self._drop_unused()
        live = self._waiting.nbytes + sum(map(len, self._saved)) + _ENTRY_BYTES * len(self._saved)
        budget = _REWRITE_BYTES + written
        while self._saved and self._nbytes > _MOST_GROWTH * live + _SLACK_BYTES and budget > 0:
            key = next(iter(self._saved))
            del self._saved[key]
            budget -= self._save(key)
            self._drop_unused()
        self._seal()
        changes, self._changes = self._changes, {}
        return changes

    def _replay(self, number: int, data: bytes) -> None:
        queues = self._waiting.queues
        for entry in load(data, Chunk).entries:
            if entry.fresh:
                queues.pop(entry.key, None)
                self._saved.pop(entry.key, None)
            # An addition whose beginning is gone was superseded by a later fresh entry.
            if entry.data is None or not (entry.fresh or entry.key in queues):
                continue
            queue = queues.setdefault(entry.key, Queue(taken=entry.taken))
            queue.append(entry.data)
            queue.seen = entry.seen
            first = number if entry.fresh else self._saved[entry.key].first_chunk
            self._saved[entry.key] = _Saved(first, queue, queue.taken, queue.nbytes)
        self._note_chunk(number, len(data))

    def _save(self, key: str) -> int:
        queue, saved = self._waiting.queues.get(key), self._saved.get(key)
        if queue is None:
            if self._saved.pop(key, None) is not None:
                self._append(Appended(key, True, None))
            return _ENTRY_BYTES
        if saved is not None and saved.queue is queue and saved.taken == queue.taken:
            fresh, start, first = False, saved.nbytes, saved.first_chunk
        else:
            fresh, start, first = True, 0, self._next
            self._saved.pop(key, None)
        self._saved[key] = _Saved(first, queue, queue.taken, queue.nbytes)
        step = PIECE_BYTES // 2
        data = queue.last(queue.nbytes - start)
        for at in range(0, len(data) or 1, step):
            piece = data[at : at + step]
            self._append(Appended(key, fresh and not at, piece, queue.taken, queue.seen))
        return queue.nbytes - start + _ENTRY_BYTES

    def _append(self, entry: Appended) -> None:
        self._open.append(entry)
        self._open_bytes += len(entry.data or b"") + 4 * len(entry.key) + _ENTRY_BYTES
        if self._open_bytes >= PIECE_BYTES // 2:
            self._seal()

    def _seal(self) -> None:
        if self._open:
            data = dump(Chunk(entries=self._open))
            self._changes[f"{self._prefix}{self._next}"] = data
            self._note_chunk(self._next, len(data))
            self._open, self._open_bytes = [], 0

    def _note_chunk(self, number: int, size: int) -> None:
        self._chunks.append((number, size + _CHUNK_BYTES))
        self._nbytes += size + _CHUNK_BYTES
        self._next = number + 1

    def _drop_unused(self) -> None:
        needed = next(iter(self._saved.values())).first_chunk if self._saved else self._next
        while self._chunks and self._chunks[0][0] < needed:
            number, size = self._chunks.popleft()
            self._nbytes -= size
            self._changes[f"{self._prefix}{number}"] = None
