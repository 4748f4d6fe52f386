"""What the kernels that rewrite a record as msgpack share. The caller makes sure of the room."""

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    copy_bytes,
    integer,
    put_word,
    reverse_bytes,
    scanner,
    step,
)

SINGLE, DOUBLE, UNSIGNED, SIGNED, FALSE = 0xCA, 0xCB, 0xCF, 0xD3, 0xC2
BINARY, STRING, ARRAY, MAP, EMPTY_MAP = 0xC6, 0xDB, 0xDC, 0xDE, 0x80
ROOM = 32  # for any one token, without the bytes of a string
DEPTH = 8


@step
def scan_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Its 64 bits, and its end."""
    value = shift = 0
    while 0 <= at < end and shift < 64:
        byte = byte_at(data, at)
        if shift == 63 and byte > 1:
            break
        value |= (byte & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return value, at
    return 0, DECLINED


@step
def unzigzag(value: int) -> int:
    return integer(np.uint64(value) >> np.uint64(1)) ^ -(value & 1)


@step
def put_token(kind: int, bits: int, size: int, out: Bytes, to: int) -> int:
    """A first byte, and the lowest `size` bytes of `bits`, the highest first."""
    out[to] = kind
    put_word(out, to + 1, reverse_bytes(np.uint64(bits) << np.uint64(64 - 8 * size)))
    return to + 1 + size


@scanner
def put_sized(kind: int, data: Bytes, at: int, size: int, end: int, out: Bytes, to: int) -> int:
    """A string or some bytes, if they are all there and there is room."""
    if at < 0 or not 0 <= size <= end - at or to + size + ROOM > len(out):
        return DECLINED
    return copy_bytes(data, at, at + size, out, put_token(kind, size, integer(4), out, to))


@step
def count_one(out: Bytes, head: int) -> bool:
    """Add an item to the array or map that starts at `head`. False once it is full."""
    count = (byte_at(out, head + 1) << 8 | byte_at(out, head + 2)) + 1
    out[head + 1], out[head + 2] = count >> 8 & 0xFF, count & 0xFF
    return count < 0x10000
