"""What the kernels that rewrite Avro and Protobuf as msgpack share: varints in, and tokens out.

Each `put_` function writes at the place `to` of the buffer `out`, and returns the place after what
it wrote. Unless it says otherwise, the caller must have made sure of `ROOM` bytes there.
"""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import VALUE_END, VALUE_START
from rfm_stream.formats.kernels.instructions import reverse_bytes
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    copy_bytes,
    integer,
    put_word,
    step,
    subscanner,
)

# The first bytes of msgpack's tokens. One size is used for each type, whatever the value.
SINGLE = integer(0xCA)
DOUBLE = integer(0xCB)
UNSIGNED = integer(0xCF)  # of eight bytes
SIGNED = integer(0xD3)
BINARY = integer(0xC6)  # with a size of four bytes
STRING = integer(0xDB)
ARRAY = integer(0xDC)  # with a count of two bytes
MAP = integer(0xDE)
EMPTY_MAP = 0x80
_FALSE = 0xC2
_TRUE = 0xC3

ROOM = 32  # for any one token, without the bytes of a string
DEPTH = 8  # a record that is nested deeper is declined
_MOST_ITEMS = 0xFFFF


@step
def scan_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The 64 bits of the varint at `at`, and its end or `DECLINED`. `at` may be `DECLINED` too."""
    value = 0
    shift = 0
    while 0 <= at < end and shift < 64:
        byte = byte_at(data, at)
        if shift == 63 and byte > 1:
            break
        value |= (byte & 0x7F) << shift
        at += 1
        shift += 7
        if byte < 0x80:
            return value, at
    return 0, DECLINED


@step
def unzigzag(value: int) -> int:
    """Turn 0, 1, 2, 3, ... into 0, -1, 1, -2, ..."""
    return integer(np.uint64(value) >> np.uint64(1)) ^ -(value & 1)


@step
def scan_zigzag(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """As `scan_varint`, for a signed number as Avro and Kafka write it."""
    value, at = scan_varint(data, at, end)
    return unzigzag(value), at


@step
def put_token(first_byte: int, bits: int, size: int, out: Bytes, to: int) -> int:
    """Write a first byte, and then the lowest `size` bytes of `bits`, the highest first."""
    out[to] = first_byte
    put_word(out, to + 1, reverse_bytes(np.uint64(bits) << np.uint64(64 - 8 * size)))
    return to + 1 + size


@step
def put_boolean(bits: int, out: Bytes, to: int) -> int:
    out[to] = _TRUE if bits else _FALSE
    return to + 1


@subscanner
def put_sized(first_byte: int, data: Bytes, start: int, end: int, out: Bytes, to: int) -> int:
    """Write `data[start:end]` as a string or as bytes. Returns `DECLINED` if there is no room."""
    size = end - start
    if to + size + ROOM > len(out):
        return DECLINED
    to = put_token(first_byte, size, integer(4), out, to)
    return copy_bytes(data, start, end, out, to)


@step
def put_container(first_byte: int, out: Bytes, to: int) -> int:
    """Start an ARRAY or a MAP with no items. `count_item` counts them as they follow."""
    return put_token(first_byte, integer(0), integer(2), out, to)


@step
def count_item(out: Bytes, head: int) -> bool:
    """Add one to the count of the container that starts at `head`. False if it is full."""
    count = (byte_at(out, head + 1) << 8 | byte_at(out, head + 2)) + 1
    out[head + 1] = count >> 8 & 0xFF
    out[head + 2] = count & 0xFF
    return count <= _MOST_ITEMS


@step
def replace_span(spans: Ints, index: int, start: int, end: int) -> int:
    """Point a message at its rewritten record, or make it absent if `end` is `DECLINED`.

    Returns the place for the next record.
    """
    spans[index, VALUE_START] = DECLINED if end == DECLINED else start
    spans[index, VALUE_END] = end
    return max(start, end)
