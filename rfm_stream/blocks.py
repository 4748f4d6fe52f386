"""Data in bulk: no Python object per record, except for one that is rejected."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints

ABSENT = -1


@dataclass(slots=True)
class Messages:
    """Undecoded messages of one partition, in order, as spans of one buffer.

    `spans` has a row a message: position, value start, value end, key start, key end. A start of
    `ABSENT` marks a null key, or a null value (a tombstone). Arrays are C-contiguous and writable,
    so that each kernel compiles once.
    """

    data: Bytes
    spans: Ints

    @classmethod
    def of(cls, records: Sequence[tuple[int, bytes | None, bytes | None]]) -> Self:
        """Pack (position, value, key) triples."""
        data = bytearray()
        spans = np.full((len(records), 5), ABSENT, dtype=np.int64)
        for span, (position, value, key) in zip(spans, records, strict=True):
            span[0] = position
            for at, part in ((1, value), (3, key)):
                if part is not None:
                    span[at : at + 2] = len(data), len(data) + len(part)
                    data += part
        return cls(np.frombuffer(data, dtype=np.uint8), spans)

    def __len__(self) -> int:
        return len(self.spans)

    def value(self, index: int) -> bytes | None:
        return self._part(index, 1)

    def key(self, index: int) -> bytes | None:
        return self._part(index, 3)

    def _part(self, index: int, at: int) -> bytes | None:
        start, end = self.spans[index, at : at + 2].tolist()
        return None if start == ABSENT else self.data[start:end].tobytes()


@dataclass(slots=True)
class Rejection:
    """A record that gave no row."""

    position: int
    reason: str  # from a short fixed list: it labels a metric
    detail: str
    raw: bytes
    row: int = 0  # how many of the block's rows came before it, so that a curve keeps its place
    key: str | None = None  # where it could still be read


@dataclass(slots=True)
class Block:
    """Decoded rows of one partition, in order. Every value is finite.

    A position is a Kafka offset, or a file's line (its record, where it has no lines) counted
    from 1. Positions never fall; the rows of one message share one, and are never split between
    blocks.
    """

    rows: Floats
    positions: Ints
    key_codes: Ints | None = None  # a row's index into `keys`; None without --key
    keys: Sequence[str] = ()  # distinct; may hold keys that no row of this block has
    rejections: list[Rejection] = field(default_factory=list)
    tombstones: int = 0
