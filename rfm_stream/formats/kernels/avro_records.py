"""Avro records as msgpack, by a program that was compiled from their schema.

A step is an operation and three arguments. A value that the library would turn into an object,
such as a time, becomes an empty map: it passes where it is not wanted, and is declined where it is.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import packing
from rfm_stream.formats.kernels.decimals import scaled
from rfm_stream.formats.kernels.packing import (
    DEPTH,
    ROOM,
    count_one,
    put_sized,
    put_token,
    scan_varint,
    unzigzag,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    bits_of_double,
    byte_at,
    copy_bytes,
    integer,
    put_word,
    reverse_bytes,
    scanner,
    step,
    word_at,
)

(
    END,
    TEXT,  # copies the program's text from one place to another
    JUMP,  # to a step
    OPEN,  # starts an array or a map, with this first byte
    BOOLEAN,
    FLOAT,  # of this size, and with this first byte
    FIXED,  # bytes of this size
    FIXED_DECIMAL,  # its size, its scale, and the first integer that has too many digits
    ITEM,  # goes on to an item, or else to a step
    # These start with a varint.
    LONG,
    TIME,  # from the least to the most that the library takes, and whether to keep its number
    CHOICE,  # one of so many jumps, which follow
    SIZED,  # a string or bytes, by this first byte
    UUID,
    DECIMAL,
) = range(15)
_IS_IN_UUID = np.isin(np.arange(256), list(b"0123456789abcdef"))


@scanner
def _is_uuid(data: Bytes, at: int, size: int) -> bool:
    """In the one spelling that Python gives back."""
    for place in range(size):
        byte = byte_at(data, at + place)
        is_dash = place == 8 or place == 13 or place == 18 or place == 23
        if not (byte == 45 if is_dash else _IS_IN_UUID[byte]):
            return False
    return size == 36


@scanner
def _put_decimal(
    data: Bytes, at: int, size: int, end: int, scale: int, limit: int, out: Bytes, to: int
) -> int:
    if not 0 < size <= end - at:
        return DECLINED
    unscaled = -(byte_at(data, at) >> 7)
    for place in range(at, at + size):
        if abs(unscaled) >= 2**54:
            return DECLINED
        unscaled = unscaled << 8 | byte_at(data, place)
    value = scaled(unscaled, scale)
    if abs(unscaled) >= limit or value != value:
        return DECLINED
    return put_token(integer(packing.DOUBLE), bits_of_double(value), integer(8), out, to)


@step
def _rewrite(
    steps: Ints, text: Bytes, data: Bytes, at: int, end: int, stack: Ints, out: Bytes, to: int
) -> int:
    now = depth = 0
    while to >= 0 and 0 <= at <= end and to + len(text) + ROOM <= len(out):
        operation, first, second = steps[now, 0], steps[now, 1], steps[now, 2]
        now, value = now + 1, 0
        if operation >= LONG:
            value, at = scan_varint(data, at, end)
            value = unzigzag(value)
            if at == DECLINED:
                break
        if operation == TEXT:
            to = copy_bytes(text, first, second, out, to)
        elif operation == FLOAT:
            out[to] = second
            put_word(
                out, to + 1, reverse_bytes(word_at(data, at, end) << np.uint64(64 - 8 * first))
            )
            at, to = at + first, to + 1 + first
        elif operation == LONG:
            to = put_token(integer(packing.SIGNED), value, integer(8), out, to)
        elif operation == SIZED or operation == FIXED or operation == UUID:
            size = first if operation == FIXED else value
            to = put_sized(second, data, at, size, end, out, to)
            if to == DECLINED or (operation == UUID and not _is_uuid(data, at, size)):
                break
            at += size
        elif operation == CHOICE and 0 <= value < first:
            now = steps[now + value, 1]
        elif operation == JUMP:
            now = first
        elif operation == END:
            return to if at == end else DECLINED
        elif operation == TIME and first <= value <= second:
            out[to], to = packing.EMPTY_MAP, to + 1
            if steps[now - 1, 3]:
                to = put_token(integer(packing.SIGNED), value, integer(8), out, to - 1)
        elif operation == BOOLEAN and at < end:
            out[to], to, at = packing.FALSE + (byte_at(data, at) != 0), to + 1, at + 1
        elif operation == DECIMAL or operation == FIXED_DECIMAL:
            size = value if operation == DECIMAL else first
            to = _put_decimal(data, at, size, end, second, steps[now - 1, 3], out, to)
            at += size
        elif operation == OPEN and depth < DEPTH:
            stack[depth, 0], stack[depth, 1], depth = to, 0, depth + 1
            to = put_token(first, integer(0), integer(2), out, to)
        elif operation == ITEM:
            left = stack[depth - 1, 1]
            if left == 0:  # a block of items starts with their count; if negative, and their size
                left, at = scan_varint(data, at, end)
                left = unzigzag(left)
                if left < 0:
                    left, at = -left, scan_varint(data, at, end)[1]
            stack[depth - 1, 1] = left - 1
            if left == 0:
                now, depth = first, depth - 1
            elif not count_one(out, stack[depth - 1, 0]):
                break
        else:
            break
    return DECLINED


@scanner
def rewrite_avro(
    steps: Ints, text: Bytes, data: Bytes, spans: Ints, stack: Ints, out: Bytes, to: int
) -> int:
    """Each span becomes one of `out`, or absent. Returns how far that is filled."""
    for message in range(len(spans)):
        after = _rewrite(steps, text, data, spans[message, 1], spans[message, 2], stack, out, to)
        spans[message, 1], spans[message, 2] = DECLINED if after == DECLINED else to, after
        to = max(to, after)
    return to
