"""Rows, split by key, waiting until there are enough of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Block

_SMALL_PART = 512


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
        first, held = len(self.parts), 0
        while held < nbytes:
            first -= 1
            held += len(self.parts[first])
        return b"".join(self.parts[first:])[held - nbytes :]

    def values(self) -> Floats:
        return np.frombuffer(bytearray().join(self.parts))


class Waiting:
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

    def add(self, key: str, rows: Floats, now: float = 0.0) -> Queue:
        queue = self.queues.get(key)
        if queue is None:
            queue = self.queues[key] = Queue()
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
        values, cut = queue.values(), count * self.width
        queue.parts, queue.nbytes = [], 0
        queue.append(values[cut:].tobytes())
        queue.taken += count
        self.nbytes -= 8 * cut
        self.touched.add(key)
        return values[:cut].reshape(-1, size, self.width)

    def remove(self, key: str) -> Floats:
        """Forget the key, and return the rows that it held."""
        queue = self.queues.pop(key, None) or Queue()
        self.nbytes -= queue.nbytes
        self.touched.add(key)
        return queue.values().reshape(-1, self.width)


def fold(points: Waiting, key: str, values: Floats, length: int) -> tuple[Floats, Ints, Floats]:
    """Add single values, and take the curves that they complete.

    A NaN stands for a rejected value: it spoils its curve and shifts no other. Returns the whole
    curves, the index among `values` at which each ended, and the spoiled curves.
    """
    first_end = length - 1 - points.count(key)
    points.add(key, values)
    curves = points.take(key, length).reshape(-1, length)
    whole = np.isfinite(curves).all(axis=1)
    return curves[whole], first_end + length * np.flatnonzero(whole), curves[~whole]


def groups(block: Block) -> Iterator[tuple[str, Floats, Ints]]:
    """Each key with its rows and their positions, in their order."""
    if not len(block.rows):
        return
    if block.key_codes is None:
        yield "", block.rows, block.positions
        return
    order, spans = _by_key(block.key_codes, len(block.keys))
    rows, positions = block.rows.take(order, axis=0), block.positions.take(order)
    for code, start, end in spans:
        yield block.keys[code], rows[start:end], positions[start:end]


def with_holes(block: Block) -> Block:
    """Put a NaN where each rejected value stood, so that later curves do not shift."""
    keyed = block.key_codes is not None
    holes = [hole for hole in block.rejections if not keyed or hole.key is not None]
    if not holes:
        return block
    at = [hole.row for hole in holes]
    rows = np.insert(block.rows, at, np.nan, axis=0)
    positions = np.insert(block.positions, at, [hole.position for hole in holes])
    if block.key_codes is None:
        return Block(rows, positions)
    codes = {key: code for code, key in enumerate(block.keys)}
    added = [codes.setdefault(hole.key or "", len(codes)) for hole in holes]
    return Block(rows, positions, np.insert(block.key_codes, at, added), list(codes))


def _by_key(codes: Ints, keys: int) -> tuple[Ints, Iterator[tuple[int, int, int]]]:
    """A stable order that groups rows by key, and each group's code, start and end in it."""
    # NumPy sorts 16-bit integers by radix, several times faster.
    order = np.argsort(codes.astype(np.uint16) if keys <= 1 << 16 else codes, kind="stable")
    counts = np.bincount(codes, minlength=keys)
    present = np.flatnonzero(counts)
    ends = np.cumsum(counts[present])
    starts = ends - counts[present]
    return order, zip(present.tolist(), starts.tolist(), ends.tolist(), strict=True)
