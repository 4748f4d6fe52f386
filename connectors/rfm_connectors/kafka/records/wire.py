"""Kernels for Kafka's record batches (message format 2).

No read goes outside its buffer: every length is checked against what is left before it is used.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.words import byte_at, expect_read
from rfm_stream.jit import kernel

HEADER_BYTES = 61
CRC_FROM = 21  # the checksum covers a batch from here to its end
SMALLEST_RECORD = 7
CODEC_BITS, APPEND_TIME, TRANSACTIONAL, CONTROL = 0x07, 0x08, 0x10, 0x20
# The columns of a table of batches.
START, END, BASE, NEXT, EPOCH, MAGIC, CRC, FLAGS, PRODUCER, COUNT, BODY, BODY_END = range(12)
TIME = 12  # the first record's, or with APPEND_TIME that of all
COLUMNS = 13
_LOOK_AHEAD = 16  # records


def _crc_tables() -> Ints:
    """CRC-32C, eight bytes a step: row k is the effect of a byte that has k more after it."""
    tables = np.empty((8, 256), np.int64)
    row = np.arange(256, dtype=np.int64)
    for table in tables:
        for _ in range(8):
            row = (row >> 1) ^ (row & 1) * 0x82F63B78
        table[:] = row
    return tables


CRC_TABLES = _crc_tables()


@kernel(inline="always")
def _signed(data: Bytes, at: int, size: int) -> int:
    value = np.int64(np.int8(data[at]))
    for index in range(1, size):
        value = (value << 8) | np.int64(data[at + index])
    return value  # type: ignore[return-value]


@kernel
def list_batches(data: Bytes, table: Ints) -> int:
    """Fill a row for each whole batch, and return how many. A fetch may end inside a batch."""
    at = count = 0
    while at + 17 <= len(data) and count < len(table):
        end = at + 12 + _signed(data, at + 8, 4)
        if end > len(data) or end < at + 17:
            break
        row = table[count]
        row[START], row[END], row[MAGIC] = at, end, data[at + 16]
        count += 1
        if row[MAGIC] != 2 or end < at + HEADER_BYTES:
            row[MAGIC] = 0
            break
        row[BASE] = _signed(data, at, 8)
        row[EPOCH] = _signed(data, at + 12, 4)
        row[CRC] = _signed(data, at + 17, 4) & 0xFFFFFFFF
        row[FLAGS] = _signed(data, at + 21, 2)
        row[NEXT] = row[BASE] + _signed(data, at + 23, 4) + 1
        row[TIME] = _signed(data, at + (35 if row[FLAGS] & APPEND_TIME else 27), 8)
        row[PRODUCER] = _signed(data, at + 43, 8)
        row[COUNT] = _signed(data, at + 57, 4)
        row[BODY], row[BODY_END] = at + HEADER_BYTES, end
        at = end
    return count


@kernel
def checksum_small(data: Bytes, table: Ints, largest: int, tables: Ints, sums: Ints) -> None:
    """For batches up to `largest` bytes, which are not worth a library call each."""
    for index in range(len(table)):
        covered = data[table[index, START] + CRC_FROM : table[index, END]]
        if len(covered) > largest:
            continue
        crc, whole = np.int64(0xFFFFFFFF), len(covered) // 8 * 8
        for at in range(0, whole, 8):
            mixed = np.int64(0)
            for byte in range(8):
                mixed ^= tables[7 - byte, ((crc >> (8 * byte)) ^ covered[at + byte]) & 0xFF]
            crc = mixed
        for at in range(whole, len(covered)):
            crc = (crc >> 8) ^ tables[0, (crc ^ covered[at]) & 0xFF]
        sums[index] = crc ^ 0xFFFFFFFF


@kernel(inline="always")
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A zigzag number and the place after it, which is past `end` if the number does not end."""
    value, shift = np.int64(0), 0
    while at < end and shift < 64:
        byte = byte_at(data, at)
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return ((value >> 1) & 0x7FFFFFFFFFFFFFFF) ^ -(value & 1), at
        shift += 7
    return 0, end + 1


@kernel(inline="always")
def _field(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The span of a key or value, (-1, -1) for null, and the place after it."""
    size, at = _varint(data, at, end)
    if size < 0:
        return -1, -1, at
    if size > end - at:
        return -1, -1, end + 1
    return at, at + size, at + size


@kernel
def split_records(
    data: Bytes, table: Ints, first: int, spans: Ints, times: Ints, headers: Ints, broken: Ints
) -> int:
    """Fill the spans of the records from offset `first` on, and return how many.

    A batch whose records do not add up gives none, and is marked in `broken`. `times` and
    `headers` are as long as `spans`, or empty if they are not wanted.
    """
    count, timed = 0, len(times) > 0
    for index in range(len(table)):
        at, end, before = table[index, BODY], table[index, BODY_END], count
        base, following = table[index, BASE], table[index, NEXT]
        own_times = not table[index, FLAGS] & APPEND_TIME
        whole = 0 <= table[index, COUNT] <= min((end - at) // SMALLEST_RECORD, len(spans) - count)
        for _ in range(table[index, COUNT] if whole else 0):
            size, at = _varint(data, at, end)
            if size < SMALLEST_RECORD - 1 or size > end - at:
                whole = False
                break
            stop = at + size
            # Each record tells where the next is, so the CPU would wait for them one by one.
            expect_read(data, at + _LOOK_AHEAD * (size + 2))
            expect_read(data, at + _LOOK_AHEAD * (size + 2) + 64)
            later, at = _varint(data, at + 1, stop)
            delta, at = _varint(data, at, stop)
            key_start, key_end, at = _field(data, at, stop)
            value_start, value_end, at = _field(data, at, stop)
            if at >= stop or not 0 <= delta < following - base:  # the headers' count follows
                whole = False
                break
            spans[count, 0] = base + delta
            spans[count, 1], spans[count, 2] = value_start, value_end
            spans[count, 3], spans[count, 4] = key_start, key_end
            if timed:
                times[count] = table[index, TIME] + later * own_times
                headers[count, 0], headers[count, 1] = at, stop
            count += base + delta >= first
            at = stop
        if not whole or at != end:
            broken[index], count = 1, before
    return count
