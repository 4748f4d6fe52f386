"""Message batches to the records of Kafka batches, with no Python object per record."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.kernels.words import copy_bytes, scanner
from rfm_stream.formats.output.encoding import MessageBatch
from rfm_stream.jit import kernel

_RECORD_OVERHEAD = 24  # at most: a length, attributes, two deltas, two sizes and no headers


class PackedBatch(NamedTuple):
    """One batch: its first record, from which the client makes the header, and the others."""

    key: bytes | None
    value: bytes | None
    others: int
    encoded: memoryview


def in_portions(batches: Sequence[MessageBatch], size: int) -> Iterator[Messages]:
    """Of about this many bytes, so that a large checkpoint is never copied whole."""
    first = held = 0
    for at, batch in enumerate(batches):
        own = len(batch.data) + (_RECORD_OVERHEAD + len(batch.key or b"")) * (len(batch.ends) or 1)
        if held and held + own > size:
            yield as_messages(batches[first:at])
            first, held = at, 0
        held += own
    if held:
        yield as_messages(batches[first:])


def as_messages(batches: Sequence[MessageBatch]) -> Messages:
    pieces: list[bytes] = []
    facts, at = [], 0
    for key, data, ends, lines, _ in batches:
        start = at + len(key or b"")
        facts.append((ABSENT if key is None else at, start, len(ends), lines))
        pieces += (key or b"", data)
        at = start + len(data)
    key_starts, starts, counts, lines = np.array(facts, np.int64).T
    sizes = np.maximum(counts, 1)  # no message stands for a tombstone
    owner = np.repeat(np.arange(len(batches)), sizes)
    ends = starts[owner] + np.concatenate(
        [each.ends if len(each.ends) else (0,) for each in batches]
    )
    spans = np.zeros((len(owner), 5), np.int64)
    spans[1:, 1] = ends[:-1]
    spans[np.cumsum(sizes) - sizes, 1] = np.where(counts, starts, ABSENT)
    spans[:, 2], spans[:, 3], spans[:, 4] = ends - lines[owner], key_starts[owner], starts[owner]
    return Messages(np.frombuffer(bytearray().join(pieces), np.uint8), spans)


def pack(messages: Messages, batch_bytes: int) -> Iterator[PackedBatch]:
    room, first = np.empty(batch_bytes, np.uint8), 0
    while first < len(messages):
        key, value = messages.key(first), messages.value(first)
        left = max(batch_bytes - len(key or b"") - len(value or b"") - _RECORD_OVERHEAD, 0)
        others, size = _write_records(messages.data, messages.spans[first + 1 :], room[:left])
        yield PackedBatch(key, value, others, room.data[:size])
        first += 1 + others


@kernel(inline="always")
def _varint_size(value: int) -> int:
    size, zigzag = 1, (value << 1) ^ (value >> 63)
    while zigzag >= 0x80:
        size, zigzag = size + 1, zigzag >> 7
    return size


@kernel(inline="always")
def _put_varint(value: int, room: Bytes, at: int) -> int:
    zigzag = (value << 1) ^ (value >> 63)
    while zigzag >= 0x80:
        room[at] = (zigzag & 0x7F) | 0x80
        at, zigzag = at + 1, zigzag >> 7
    room[at] = zigzag
    return at + 1


@kernel(inline="always")
def _put_field(data: Bytes, start: int, size: int, room: Bytes, at: int) -> int:
    at = _put_varint(size, room, at)
    return copy_bytes(data, start, start + size, room, at) if size > 0 else at


@scanner
def _write_records(data: Bytes, spans: Ints, room: Bytes) -> tuple[int, int]:
    """As many as fit, numbered from 1, all with the batch's time. Returns the count and size."""
    at = 0
    for index in range(len(spans)):
        value, key = spans[index, 1], spans[index, 3]
        value_size = -1 if value == ABSENT else spans[index, 2] - value
        key_size = -1 if key == ABSENT else spans[index, 4] - key
        size = max(key_size, 0) + max(value_size, 0)
        if at + size + _RECORD_OVERHEAD > len(room):
            return index, at
        size += 3 + _varint_size(index + 1) + _varint_size(key_size) + _varint_size(value_size)
        at = _put_varint(size, room, at)
        room[at] = room[at + 1] = 0  # attributes, and the difference in time
        at = _put_varint(index + 1, room, at + 2)
        at = _put_field(data, key, key_size, room, at)
        at = _put_field(data, value, value_size, room, at)
        room[at] = 0  # headers
        at += 1
    return len(spans), at
