"""Rows, by key, that wait until there are enough of them."""

from dataclasses import dataclass, field

import numpy as np

from rfm_stream.arrays import Floats

_SMALL_PART = 512  # bytes: a part below this takes in the next, so that single rows make few parts


@dataclass(slots=True)
class Queue:
    """One key's rows, as copies: a view would pin the block that they came in."""

    parts: list[bytes] = field(default_factory=list)
    nbytes: int = 0
    taken: int = 0  # rows that have left
    seen: float = 0.0  # when the last arrived, in Unix time

    def append(self, data: bytes) -> None:
        self.nbytes += len(data)
        if self.parts and len(self.parts[-1]) < _SMALL_PART:
            self.parts[-1] += data
        elif data:
            self.parts.append(data)

    def last(self, nbytes: int) -> bytes:
        """So many of the newest bytes."""
        first = len(self.parts)
        held = 0
        while held < nbytes:
            first -= 1
            held += len(self.parts[first])
        return b"".join(self.parts[first:])[held - nbytes :]

    def values(self) -> Floats:
        return np.frombuffer(bytearray().join(self.parts))


class Waiting:
    """A queue of rows of one width for each key."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.row_bytes = 8 * width
        self.queues: dict[str, Queue] = {}
        self.nbytes = 0
        self.touched: set[str] = set()  # for a journal to read and clear

    @property
    def rows(self) -> int:
        return self.nbytes // self.row_bytes

    def count(self, key: str) -> int:
        queue = self.queues.get(key)
        return 0 if queue is None else queue.nbytes // self.row_bytes

    def seen(self, key: str) -> int:
        """The number of rows that wait, and of those that have left."""
        queue = self.queues.get(key)
        return 0 if queue is None else self.count(key) + queue.taken

    def add(self, key: str, rows: Floats, now: float = 0.0) -> Queue:
        queue = self.queues.get(key)
        if queue is None:
            queue = Queue()
            self.queues[key] = queue
        data = rows.tobytes()
        queue.append(data)
        queue.seen = now
        self.nbytes += len(data)
        self.touched.add(key)
        return queue

    def take(self, key: str, size: int) -> Floats:
        """Remove all whole groups of `size` rows, as (groups, size, width)."""
        queue = self.queues[key]
        count = queue.nbytes // (size * self.row_bytes) * size
        if not count:
            return np.empty((0, size, self.width))

        values = queue.values()
        cut = count * self.width
        queue.parts = []
        queue.nbytes = 0
        queue.append(values[cut:].tobytes())
        queue.taken += count
        self.nbytes -= count * self.row_bytes
        self.touched.add(key)
        return values[:cut].reshape(-1, size, self.width)

    def remove(self, key: str) -> Floats:
        """Forget the key, and return the rows that it held."""
        queue = self.queues.pop(key, Queue())
        self.nbytes -= queue.nbytes
        self.touched.add(key)
        return queue.values().reshape(-1, self.width)
