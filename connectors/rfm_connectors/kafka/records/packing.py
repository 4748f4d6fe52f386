"""Encodes outgoing messages as the records of Kafka batches, with no Python object per record.

`wire.py` describes a record. The header of each batch is left to the client.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import (
    ABSENT,
    KEY_END,
    KEY_START,
    SPAN_COLUMNS,
    VALUE_END,
    VALUE_START,
    Messages,
)
from rfm_stream.formats.kernels.words import copy_bytes, integer, put_word, scanner, step
from rfm_stream.formats.output.encoding import MessageBatch

# The most that a record needs besides its key and value. A varint is written as a whole word, whose
# spare bytes the next field overwrites, and this leaves room for those too.
_RECORD_OVERHEAD = 24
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
def _varint(value: int) -> tuple[np.uint64, int]:
    """Encode a zigzag number in a word, and count the bytes of it that are used.

    It takes no array, since a step that does costs reference counts at each call.
    """
    zigzag = (value << 1) ^ (value >> 63)
    word = 0
    size = 0
    while zigzag >= 0x80:
        word |= ((zigzag & 0x7F) | 0x80) << (8 * size)
        zigzag >>= 7
        size += 1
    word |= zigzag << (8 * size)
    return np.uint64(word), size + 1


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

        delta_word, delta_bytes = _varint(index + 1)  # the client writes the batch's first record
        key_word, key_bytes = _varint(key_size)
        value_word, value_bytes = _varint(value_size)
        record_size = _ZERO_FIELDS + delta_bytes + key_bytes + value_bytes + content_size
        record_word, record_bytes = _varint(record_size)

        put_word(room, at, record_word)
        at += record_bytes
        room[at] = 0  # no attributes
        room[at + 1] = 0  # the same time as the first record
        at += 2
        put_word(room, at, delta_word)
        at += delta_bytes

        put_word(room, at, key_word)
        at += key_bytes
        if key_size > 0:
            at = copy_bytes(data, key_start, key_start + key_size, room, at)

        put_word(room, at, value_word)
        at += value_bytes
        if value_size > 0:
            at = copy_bytes(data, value_start, value_start + value_size, room, at)

        room[at] = 0  # no headers
        at += 1
    return len(spans), at
