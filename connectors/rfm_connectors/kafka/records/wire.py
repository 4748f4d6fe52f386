"""Kernels that find the batches in a fetch, and the records in a batch (message format 2).

A fetch is batches back to back. A batch is a header of fixed size and a body, which may be
compressed, of records back to back. A record is:

    size | attributes | time delta | offset delta | key size, key | value size, value | headers

Its numbers are zigzag varints, and a size of -1 stands for null. These bytes come from outside, so
each size is checked against what is left before it is used.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.blocks import ABSENT, KEY_END, KEY_START, POSITION, VALUE_END, VALUE_START
from rfm_stream.formats.kernels.words import DECLINED, byte_at, expect_read, integer, scanner, step

MESSAGE_FORMAT = 2
SMALLEST_RECORD = 7  # bytes, with its size

# Where the fields of a batch's header begin. Up to the format's number, all formats agree.
_BASE_OFFSET_AT = 0
_LENGTH_AT = 8
_EPOCH_AT = 12  # the length counts the bytes from here
_FORMAT_AT = 16
_CHECKSUM_AT = 17
_ATTRIBUTES_AT = 21
_LAST_DELTA_AT = 23
_FIRST_TIME_AT = 27
_LATEST_TIME_AT = 35
_PRODUCER_AT = 43
_COUNT_AT = 57
HEADER_BYTES = 61
CHECKSUM_FROM = _ATTRIBUTES_AT  # the checksum covers a batch from here to its end

# The sizes of those fields. They are cast so that `_signed` is compiled once, and not for each.
_INT16 = integer(2)
_INT32 = integer(4)
_INT64 = integer(8)

# The bits of a batch's attributes.
CODEC_BITS = 0x07
APPEND_TIME = 0x08  # the broker's time stands for that of every record
TRANSACTIONAL = 0x10
CONTROL = 0x20  # it holds a marker, which ends a transaction

# The columns of a table of batches, which has a row for each.
START = 0  # where the batch lies in the fetch
END = 1
BASE_OFFSET = 2
NEXT_OFFSET = 3  # the offset after its last record
EPOCH = 4  # the leader epoch under which it was written
FORMAT = 5
CHECKSUM = 6
ATTRIBUTES = 7
PRODUCER = 8
COUNT = 9  # of its records, as the header claims
BODY_START = 10  # where its records lie: in the fetch, or else in the decompressed bodies
BODY_END = 11
TIME = 12  # the first record's, or with APPEND_TIME that of all
COLUMNS = 13

_LOOK_AHEAD = 16  # records
_CACHE_LINE = 64


@step
def _signed(data: Bytes, at: int, size: int) -> int:
    """Read a signed big-endian number of `size` bytes."""
    value = integer(np.int8(data[at]))
    for index in range(1, size):
        value = (value << 8) | byte_at(data, at + index)
    return value


@scanner
def list_batches(data: Bytes, batches: Ints) -> int:
    """Fill a row of `batches` for each whole batch in a fetch, and return how many there are.

    A fetch may end inside a batch, which is then left out. A batch of another format ends the
    list, with a row whose FORMAT is 0.
    """
    at = 0
    count = 0
    while at + _CHECKSUM_AT <= len(data) and count < len(batches):
        end = at + _EPOCH_AT + _signed(data, at + _LENGTH_AT, _INT32)
        if end > len(data) or end < at + _CHECKSUM_AT:
            break

        batch = batches[count]
        count += 1
        batch[START] = at
        batch[END] = end
        if byte_at(data, at + _FORMAT_AT) != MESSAGE_FORMAT or end < at + HEADER_BYTES:
            batch[FORMAT] = 0
            break

        base_offset = _signed(data, at + _BASE_OFFSET_AT, _INT64)
        attributes = _signed(data, at + _ATTRIBUTES_AT, _INT16)
        time_at = _LATEST_TIME_AT if attributes & APPEND_TIME else _FIRST_TIME_AT
        batch[FORMAT] = MESSAGE_FORMAT
        batch[BASE_OFFSET] = base_offset
        batch[NEXT_OFFSET] = base_offset + _signed(data, at + _LAST_DELTA_AT, _INT32) + 1
        batch[EPOCH] = _signed(data, at + _EPOCH_AT, _INT32)
        batch[CHECKSUM] = _signed(data, at + _CHECKSUM_AT, _INT32) & 0xFFFFFFFF
        batch[ATTRIBUTES] = attributes
        batch[TIME] = _signed(data, at + time_at, _INT64)
        batch[PRODUCER] = _signed(data, at + _PRODUCER_AT, _INT64)
        batch[COUNT] = _signed(data, at + _COUNT_AT, _INT32)
        batch[BODY_START] = at + HEADER_BYTES
        batch[BODY_END] = end
        at = end
    return count


@step
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Read a zigzag number, and the place after it. That is past `end` if it does not end."""
    zigzag = 0
    shift = 0
    while at < end and shift < 64:
        byte = byte_at(data, at)
        at += 1
        zigzag |= (byte & 0x7F) << shift
        if byte < 0x80:
            magnitude = (zigzag >> 1) & 0x7FFFFFFFFFFFFFFF  # the shift must not keep the sign
            return magnitude ^ -(zigzag & 1), at
        shift += 7
    return 0, end + 1


@step
def _field(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Find a key or a value: where it starts, or ABSENT for null, and the place after it.

    That place is past `end` if the field does not fit.
    """
    size, at = _varint(data, at, end)
    if size < 0:
        return ABSENT, at
    if size > end - at:
        return ABSENT, end + 1
    return at, at + size


@step
def _split_batch(
    data: Bytes, batch: Ints, first_offset: int, spans: Ints, times: Ints, headers: Ints, count: int
) -> int:
    """Add one batch's records after the `count` there are. Return the new count, or DECLINED."""
    at = batch[BODY_START]
    end = batch[BODY_END]
    base_offset = batch[BASE_OFFSET]
    offsets_covered = batch[NEXT_OFFSET] - base_offset
    if not 0 <= batch[COUNT] <= min((end - at) // SMALLEST_RECORD, len(spans) - count):
        return DECLINED

    for _ in range(batch[COUNT]):
        size, at = _varint(data, at, end)
        if size < SMALLEST_RECORD - 1 or size > end - at:
            return DECLINED
        record_end = at + size

        # Only a record tells where the next begins, so the CPU would wait for them one by one.
        # We guess that those ahead are as large as this one, and have them loaded meanwhile.
        ahead = at + _LOOK_AHEAD * (size + 2)
        expect_read(data, ahead)
        expect_read(data, ahead + _CACHE_LINE)

        at += 1  # a record's attributes are unused
        time_delta, at = _varint(data, at, record_end)
        offset_delta, at = _varint(data, at, record_end)
        key_start, key_end = _field(data, at, record_end)
        value_start, value_end = _field(data, key_end, record_end)
        # At least the count of the headers must follow the value.
        if value_end >= record_end or not 0 <= offset_delta < offsets_covered:
            return DECLINED
        at = record_end

        offset = base_offset + offset_delta
        if offset < first_offset:  # a fetch gives whole batches, also from the middle of one
            continue
        spans[count, POSITION] = offset
        spans[count, VALUE_START] = value_start
        spans[count, VALUE_END] = ABSENT if value_start == ABSENT else value_end
        spans[count, KEY_START] = key_start
        spans[count, KEY_END] = ABSENT if key_start == ABSENT else key_end
        if len(times):
            if batch[ATTRIBUTES] & APPEND_TIME:
                time_delta = 0
            times[count] = batch[TIME] + time_delta
            headers[count, 0] = value_end
            headers[count, 1] = record_end
        count += 1
    return count if at == end else DECLINED


@scanner
def split_records(
    data: Bytes,
    batches: Ints,
    first_offset: int,
    spans: Ints,
    times: Ints,
    headers: Ints,
    broken: Flags,
) -> int:
    """Fill the arrays of `Messages` for the records from `first_offset` on, and return how many.

    A batch whose records do not add up gives none, and is marked in `broken`. `times` and
    `headers` are as long as `spans`, or empty if they are not wanted.
    """
    count = integer(0)
    for index in range(len(batches)):
        new_count = _split_batch(data, batches[index], first_offset, spans, times, headers, count)
        if new_count == DECLINED:
            broken[index] = True
        else:
            count = new_count
    return count
