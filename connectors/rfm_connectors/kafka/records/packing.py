"""Encodes outgoing messages as the records of Kafka batches, with no Python object per record.

`wire.py` describes a record. The header of each batch is left to the client.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import ABSENT, Messages
from rfm_stream.formats.framing.spans import (
    KEY_END,
    KEY_START,
    SPAN_COLUMNS,
    VALUE_END,
    VALUE_START,
)
from rfm_stream.formats.kernels.words import copy_bytes, integer, scanner, step
from rfm_stream.formats.output.encoding import MessageBatch

_RECORD_OVERHEAD = 24  # at most: a size, attributes, two deltas, two sizes and no headers
_ZERO_FIELDS = 3  # the attributes, the time delta and the count of headers take a byte each
_NULL_SIZE = -1


class PackedBatch(NamedTuple):
    """One batch: its first record, from which the client makes the header, and the others."""

    key: bytes | None
    value: bytes | None
    others: int  # how many records follow the first
    encoded: memoryview  # those records; it is overwritten when the next batch is packed


def in_portions(batches: Sequence[MessageBatch], size: int) -> Iterator[Messages]:
    """Join the messages in portions of about `size` bytes, so that not all are copied at once."""
    first = 0
    portion_bytes = 0
    for index, batch in enumerate(batches):
        records = len(batch.ends) or 1
        batch_bytes = len(batch.data) + records * (_RECORD_OVERHEAD + len(batch.key or b""))
        if portion_bytes and portion_bytes + batch_bytes > size:
            yield as_messages(batches[first:index])
            first = index
            portion_bytes = 0
        portion_bytes += batch_bytes
    if portion_bytes:
        yield as_messages(batches[first:])


def as_messages(batches: Sequence[MessageBatch]) -> Messages:
    """Lay each batch's key and data in one buffer, and give each message its span.

    A batch without messages becomes one tombstone.
    """
    pieces: list[bytes] = []
    layouts = []
    at = 0
    for batch in batches:
        key = batch.key or b""
        key_start = ABSENT if batch.key is None else at
        data_start = at + len(key)
        layouts.append((key_start, data_start, len(batch.ends), batch.lines))
        pieces += (key, batch.data)
        at = data_start + len(batch.data)
    key_starts, data_starts, message_counts, newline_sizes = np.array(layouts, np.int64).T

    record_counts = np.maximum(message_counts, 1)
    first_records = np.cumsum(record_counts) - record_counts
    batch_of_record = np.repeat(np.arange(len(batches)), record_counts)
    ends_in_batch = np.concatenate([batch.ends if len(batch.ends) else (0,) for batch in batches])
    ends = data_starts[batch_of_record] + ends_in_batch

    spans = np.zeros((len(ends), SPAN_COLUMNS), np.int64)
    # A value starts where the one before it ends, unless it is the first of its batch.
    spans[1:, VALUE_START] = ends[:-1]
    spans[first_records, VALUE_START] = np.where(message_counts > 0, data_starts, ABSENT)
    spans[:, VALUE_END] = ends - newline_sizes[batch_of_record]
    spans[:, KEY_START] = key_starts[batch_of_record]
    spans[:, KEY_END] = data_starts[batch_of_record]
    return Messages(np.frombuffer(bytearray().join(pieces), np.uint8), spans)


def pack(messages: Messages, batch_bytes: int) -> Iterator[PackedBatch]:
    """Cut the messages into batches of up to `batch_bytes`. A larger message has one to itself."""
    buffer = np.empty(batch_bytes, np.uint8)
    first = 0
    while first < len(messages):
        key = messages.key(first)
        value = messages.value(first)
        first_bytes = len(key or b"") + len(value or b"") + _RECORD_OVERHEAD
        room = buffer[: max(batch_bytes - first_bytes, 0)]
        others, size = _write_records(messages.data, messages.spans[first + 1 :], room)
        yield PackedBatch(key, value, others, buffer.data[:size])
        first += 1 + others


@step
def _varint_size(value: int) -> int:
    zigzag = (value << 1) ^ (value >> 63)
    size = 1
    while zigzag >= 0x80:
        zigzag >>= 7
        size += 1
    return size


@step
def _put_varint(value: int, room: Bytes, at: int) -> int:
    """Write a zigzag number, and return the place after it."""
    zigzag = (value << 1) ^ (value >> 63)
    while zigzag >= 0x80:
        room[at] = (zigzag & 0x7F) | 0x80
        zigzag >>= 7
        at += 1
    room[at] = zigzag
    return at + 1


@step
def _put_field(data: Bytes, start: int, size: int, room: Bytes, at: int) -> int:
    """Write a key or a value with its size, and return the place after it."""
    at = _put_varint(size, room, at)
    if size > 0:
        at = copy_bytes(data, start, start + size, room, at)
    return at


@scanner
def _write_records(data: Bytes, spans: Ints, room: Bytes) -> tuple[int, int]:
    """Write as many records as fit in `room`, and return their number and their size."""
    at = integer(0)
    for index in range(len(spans)):
        key_start = spans[index, KEY_START]
        value_start = spans[index, VALUE_START]
        key_size = _NULL_SIZE if key_start == ABSENT else spans[index, KEY_END] - key_start
        value_size = _NULL_SIZE if value_start == ABSENT else spans[index, VALUE_END] - value_start
        content_size = max(key_size, 0) + max(value_size, 0)
        if at + content_size + _RECORD_OVERHEAD > len(room):
            return index, at

        offset_delta = index + 1  # the client writes the batch's first record
        varint_sizes = _varint_size(offset_delta) + _varint_size(key_size)
        varint_sizes += _varint_size(value_size)
        at = _put_varint(content_size + varint_sizes + _ZERO_FIELDS, room, at)
        room[at] = 0  # no attributes
        room[at + 1] = 0  # the same time as the first record
        at = _put_varint(offset_delta, room, at + 2)
        at = _put_field(data, key_start, key_size, room, at)
        at = _put_field(data, value_start, value_size, room, at)
        room[at] = 0  # no headers
        at += 1
    return len(spans), at
