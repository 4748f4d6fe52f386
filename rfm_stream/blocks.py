"""The forms in which records pass from a source to the engine: messages, rows and samples.

Each holds many records in arrays. Only a rejected record gets a Python object of its own.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Floats, Ints

SECOND = 1_000_000  # event time is in microseconds since the Unix epoch

# The columns of `Messages.spans`. They are plain ints, so that kernels can use them.
POSITION = 0
VALUE_START = 1
VALUE_END = 2
KEY_START = 3
KEY_END = 4
SPAN_COLUMNS = 5
VALUE_BOUNDS = slice(VALUE_START, VALUE_END + 1)
KEY_BOUNDS = slice(KEY_START, KEY_END + 1)
ABSENT = -1  # the start of a key or a value that is null

# The kinds of series.
GAUGE = "gauge"
COUNTER = "counter"
ANGLE = "angle"
AUTO = "auto"  # its first values tell a counter from a gauge
MEAN = "mean"  # `x.mean{labels}` holds a cumulative sum, and `x.count{labels}` its count
DELTA = "delta"  # the amount since the last sample, so that those of a tick add up
WRAPPING = "wrapping"  # a counter that may have only 32 bits
PAIRED = "paired"  # `x_count` is a counter if there is an `x_sum`, and else as its values tell
STARTED = "@"  # a cumulative kind may go on with this, and the time at which it was zero

# What is counted against --max-memory.
SAMPLE_BYTES = 32
_ROW_BYTES = 16  # besides its values
_REJECTION_BYTES = 200  # besides its raw bytes


@dataclass(slots=True)
class Messages:
    """Undecoded messages of one partition, in order, as spans of one buffer.

    `spans` has a row for each message, with the columns that are named above. A start of `ABSENT`
    marks a null key, or a null value (a tombstone). Arrays are C-contiguous and writable, so that
    each kernel compiles once.
    """

    data: Bytes
    spans: Ints
    timestamps: Ints | None = None  # of each message, in milliseconds
    headers: Ints | None = None  # start and end of each one's headers, as Kafka writes them

    @classmethod
    def of(cls, records: Sequence[tuple[int, bytes | None, bytes | None]]) -> Self:
        """Pack records, each given as its position, value and key."""
        data = bytearray()
        spans = np.full((len(records), SPAN_COLUMNS), ABSENT, dtype=np.int64)
        for span, (position, value, key) in zip(spans, records, strict=True):
            span[POSITION] = position
            if value is not None:
                span[VALUE_START] = len(data)
                data += value
                span[VALUE_END] = len(data)
            if key is not None:
                span[KEY_START] = len(data)
                data += key
                span[KEY_END] = len(data)
        return cls(np.frombuffer(data, dtype=np.uint8), spans)

    def __len__(self) -> int:
        return len(self.spans)

    def value(self, index: int) -> bytes | None:
        return self._part(index, VALUE_BOUNDS)

    def key(self, index: int) -> bytes | None:
        return self._part(index, KEY_BOUNDS)

    def take(self, chosen: slice | Ints | Flags) -> "Messages":
        """Return some of the messages. They share this buffer."""
        timestamps = None if self.timestamps is None else self.timestamps[chosen]
        headers = None if self.headers is None else self.headers[chosen]
        return Messages(self.data, self.spans[chosen], timestamps, headers)

    def header_values(self, index: int) -> dict[str, bytes]:
        """Read a message's headers. The last of a name counts, and damage ends the list."""
        if self.headers is None:
            return {}
        start, end = self.headers[index].tolist()
        size = end - start  # it bounds every count and length, which may be damaged
        stream = io.BytesIO(self.data[start:end].tobytes())

        values = {}
        count = min(_read_varint(stream), size)
        for _ in range(count):
            name = _read_sized(stream, size).decode(errors="replace")
            values[name] = _read_sized(stream, size)
        return values

    def _part(self, index: int, bounds: slice) -> bytes | None:
        start, end = self.spans[index, bounds].tolist()
        return None if start == ABSENT else self.data[start:end].tobytes()


def _read_sized(stream: io.BytesIO, most: int) -> bytes:
    """Read a length and then as many bytes. A null, whose length is negative, reads as empty."""
    length = max(_read_varint(stream), 0)
    return stream.read(min(length, most))


def _read_varint(stream: io.BytesIO) -> int:
    """Read a signed integer as Kafka writes it: in zigzag form, seven bits to a byte."""
    value = 0
    shift = 0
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
    raw_bytes = sum([len(rejection.raw) for rejection in rejections])
    return _REJECTION_BYTES * len(rejections) + raw_bytes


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
    # For each field of --carry, a value for each row: a list, or an array of NumPy or Arrow.
    carried: Sequence[Any] = ()

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + _ROW_BYTES * len(self.rows) + _bytes_of(self.rejections)


class Membership(NamedTuple):
    """What a record says of its key's place in a fleet."""

    group: str = ""  # empty for a key that stands alone
    labels: tuple[tuple[str, str], ...] = ()


ALONE = Membership()


class SeriesName(NamedTuple):
    """Says which column of which key a sample belongs to."""

    key: str  # empty where there are no keys
    column: str
    kind: str = GAUGE
    membership: Membership = ALONE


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
    layout: Any = None  # the `Layout` by which they were read, where that may have been corrected

    @property
    def nbytes(self) -> int:
        return SAMPLE_BYTES * len(self.times) + _bytes_of(self.rejections)

    @classmethod
    def none(
        cls, rejections: list[Rejection], tombstones: int = 0, records: int = 0, skipped: int = 0
    ) -> Self:
        """Make the outcome of records that gave no sample."""
        empty = np.empty(0, np.int64)
        return cls(empty, empty, np.empty(0), empty, (), rejections, tombstones, records, skipped)
