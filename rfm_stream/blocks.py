"""Data in bulk: no Python object per record, except for one that is rejected."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Floats, Ints

ABSENT = -1
SECOND = 1_000_000  # event time is in microseconds since the Unix epoch
GAUGE, COUNTER, ANGLE, AUTO = "gauge", "counter", "angle", "auto"
MEAN = "mean"  # `x.mean{labels}` holds a cumulative sum, and `x.count{labels}` its count
SAMPLE_BYTES = 32
_ROW_BYTES, _REJECTION_BYTES = 16, 200  # besides their values


@dataclass(slots=True)
class Messages:
    """Undecoded messages of one partition, in order, as spans of one buffer.

    `spans` has a row a message: position, value start, value end, key start, key end. A start of
    `ABSENT` marks a null key, or a null value (a tombstone). Arrays are C-contiguous and writable,
    so that each kernel compiles once.
    """

    data: Bytes
    spans: Ints
    timestamps: Ints | None = None  # each message's own, in milliseconds
    headers: Ints | None = None  # start and end of each one's headers, as Kafka writes them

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

    def take(self, chosen: slice | Ints | Flags) -> "Messages":
        timestamps, headers = (
            None if each is None else each[chosen] for each in (self.timestamps, self.headers)
        )
        return Messages(self.data, self.spans[chosen], timestamps, headers)

    def header_values(self, index: int) -> dict[str, bytes]:
        """Of a name that stands twice, the last. Damage ends the list."""
        if self.headers is None:
            return {}
        start, end = self.headers[index].tolist()
        stream, found = io.BytesIO(self.data[start:end].tobytes()), {}
        for _ in range(min(_varint(stream), end - start)):
            name, value = (stream.read(min(max(_varint(stream), 0), end - start)) for _ in "nv")
            found[name.decode(errors="replace")] = value
        return found

    def _part(self, index: int, at: int) -> bytes | None:
        start, end = self.spans[index, at : at + 2].tolist()
        return None if start == ABSENT else self.data[start:end].tobytes()


def _varint(stream: io.BytesIO) -> int:
    """Zigzag, seven bits a byte."""
    value = shift = 0
    while byte := stream.read(1):
        value |= (byte[0] & 0x7F) << shift
        shift += 7
        if byte[0] < 0x80:
            break
    return (value >> 1) ^ -(value & 1)


@dataclass(slots=True)
class Rejection:
    """A record that gave no row."""

    position: int
    reason: str  # from a short fixed list: it labels a metric
    detail: str
    raw: bytes
    row: int = 0  # how many of the block's rows came before it, so that a curve keeps its place
    key: str | None = None  # where it could still be read


def _bytes_of(rejections: list[Rejection]) -> int:
    return _REJECTION_BYTES * len(rejections) + sum([len(each.raw) for each in rejections])


@dataclass(slots=True)
class Block:
    """Decoded rows of one partition, in order. Every value is finite, or NaN for a missing cell.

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
    skipped: int = 0  # records that --where left out

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + _ROW_BYTES * len(self.rows) + _bytes_of(self.rejections)


class SeriesName(NamedTuple):
    key: str  # empty where there are no keys
    column: str
    kind: str = GAUGE  # with AUTO, its first values tell a counter from a gauge


@dataclass(slots=True)
class Samples:
    """What a shaped source gives in place of a block: an entry for each finite value.

    Positions are as in a block. `series` only grows for as long as it is the same object.
    """

    times: Ints
    codes: Ints  # a sample's index into `series`
    values: Floats
    positions: Ints
    series: Sequence[SeriesName]
    rejections: list[Rejection] = field(default_factory=list)
    tombstones: int = 0
    records: int = 0  # that gave samples
    skipped: int = 0  # records that --where left out, or that hold no metric

    @property
    def nbytes(self) -> int:
        return SAMPLE_BYTES * len(self.times) + _bytes_of(self.rejections)

    @classmethod
    def none(
        cls, rejections: list[Rejection], tombstones: int = 0, records: int = 0, skipped: int = 0
    ) -> Self:
        empty = np.empty(0, np.int64)
        return cls(empty, empty, np.empty(0), empty, (), rejections, tombstones, records, skipped)
