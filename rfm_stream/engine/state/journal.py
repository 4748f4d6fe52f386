"""Keeps waiting rows in state, as a log of chunks.

A checkpoint appends the rows that arrived since the last one and still wait, for all keys in one
chunk. The oldest chunks are deleted once no waiting row is in them. When the log outgrows its live
rows, the keys that pin its oldest chunk are written again, so one slow key cannot make it grow.
"""

from collections import OrderedDict, deque
from typing import NamedTuple

from rfm_stream.engine.protocols import Entries
from rfm_stream.engine.state.stored import PIECE_BYTES, Appended, Chunk, dump, load
from rfm_stream.shaping.windowing.waiting import Queue, Waiting

_ENTRY_BYTES = 48  # besides its key and rows
_MOST_BYTES_A_CHARACTER = 4
_CHUNK_BYTES = 256  # what a record costs its store, so that tiny chunks count too
_MOST_GROWTH = 3  # times the live rows
_SLACK_BYTES = 64 * 1024
_REWRITE_BYTES = 4 * 1024 * 1024  # in one checkpoint, beyond what it appends


class _Saved(NamedTuple):
    """What the log holds of one key: its queue, as that was when last written."""

    first_chunk: int
    queue: Queue
    taken: int
    nbytes: int


class _StoredChunk(NamedTuple):
    number: int
    nbytes: int


class Journal:
    """The stored copy of one `Waiting`."""

    def __init__(self, waiting: Waiting, prefix: str, entries: Entries) -> None:
        """Fill `waiting` from the chunks under `prefix`, which are removed from `entries`."""
        self._waiting = waiting
        self._prefix = prefix
        self._saved: OrderedDict[str, _Saved] = OrderedDict()  # in the order of their first chunks
        self._chunks: deque[_StoredChunk] = deque()
        self._nbytes = 0  # of all those
        self._changes: dict[str, bytes | None] = {}

        # The chunk that is being filled.
        self._open_number = 0
        self._open_entries: list[Appended] = []
        self._open_bytes = 0

        numbers = [int(name.removeprefix(prefix)) for name in entries if name.startswith(prefix)]
        for number in sorted(numbers):
            self._replay(number, entries.pop(f"{prefix}{number}"))
        waiting.nbytes = sum(queue.nbytes for queue in waiting.queues.values())

    def changes(self) -> dict[str, bytes | None]:
        """What to write and delete so that the state holds the rows that wait now."""
        written = 0
        for key in sorted(self._waiting.touched):
            written += self._save(key)
        self._waiting.touched.clear()
        self._seal()
        self._drop_unused()

        self._compact(budget=_REWRITE_BYTES + written)
        self._seal()

        changes = self._changes
        self._changes = {}
        return changes

    def _compact(self, budget: int) -> None:
        """Write the keys of the oldest chunks again, until the log is small enough."""
        key_bytes = sum(map(len, self._saved)) + _ENTRY_BYTES * len(self._saved)
        most_bytes = _MOST_GROWTH * (self._waiting.nbytes + key_bytes) + _SLACK_BYTES
        while self._saved and self._nbytes > most_bytes and budget > 0:
            key, _ = self._saved.popitem(last=False)
            budget -= self._save(key)
            self._drop_unused()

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
            first_chunk = number if entry.fresh else self._saved[entry.key].first_chunk
            self._saved[entry.key] = _Saved(first_chunk, queue, queue.taken, queue.nbytes)
        self._note_chunk(number, len(data))

    def _save(self, key: str) -> int:
        """Append what the log lacks of a key. Returns about how many bytes that took."""
        queue = self._waiting.queues.get(key)
        if queue is None:
            if self._saved.pop(key, None) is not None:
                self._append(Appended(key, fresh=True, data=None))
            return _ENTRY_BYTES

        saved = self._saved.get(key)
        if saved is not None and saved.queue is queue and saved.taken == queue.taken:
            fresh = False  # rows were only added
            first_chunk = saved.first_chunk
            data = queue.last(queue.nbytes - saved.nbytes)
        else:
            fresh = True
            first_chunk = self._open_number
            data = queue.last(queue.nbytes)
            self._saved.pop(key, None)  # so that it goes to the end of the order
        self._saved[key] = _Saved(first_chunk, queue, queue.taken, queue.nbytes)

        step = PIECE_BYTES // 2
        for start in range(0, max(len(data), 1), step):
            piece = data[start : start + step]
            self._append(Appended(key, fresh and start == 0, piece, queue.taken, queue.seen))
        return len(data) + _ENTRY_BYTES

    def _append(self, entry: Appended) -> None:
        self._open_entries.append(entry)
        self._open_bytes += _ENTRY_BYTES + _MOST_BYTES_A_CHARACTER * len(entry.key)
        self._open_bytes += len(entry.data or b"")
        if self._open_bytes >= PIECE_BYTES // 2:
            self._seal()

    def _seal(self) -> None:
        """Write the open chunk, unless it is empty."""
        if not self._open_entries:
            return
        data = dump(Chunk(entries=self._open_entries))
        self._changes[f"{self._prefix}{self._open_number}"] = data
        self._note_chunk(self._open_number, len(data))
        self._open_entries = []
        self._open_bytes = 0

    def _note_chunk(self, number: int, size: int) -> None:
        chunk = _StoredChunk(number, size + _CHUNK_BYTES)
        self._chunks.append(chunk)
        self._nbytes += chunk.nbytes
        self._open_number = number + 1

    def _drop_unused(self) -> None:
        """Delete the chunks from before the oldest row that still waits."""
        oldest = next(iter(self._saved.values()), None)
        first_needed = oldest.first_chunk if oldest else self._open_number
        while self._chunks and self._chunks[0].number < first_needed:
            chunk = self._chunks.popleft()
            self._nbytes -= chunk.nbytes
            self._changes[f"{self._prefix}{chunk.number}"] = None
