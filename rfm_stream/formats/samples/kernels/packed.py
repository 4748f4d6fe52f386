"""A msgpack message's slots, as `slots` defines them, and the time that one holds."""

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.msgpack_rows import (
    ARRAY,
    DOUBLE,
    MAP,
    SIGNED,
    STRING,
    UNSIGNED,
    number_of,
    scan_token,
)
from rfm_stream.formats.kernels.words import DECLINED, integer, scanner
from rfm_stream.formats.samples.kernels.cells import NO_TIME, epoch_time, fractional_time
from rfm_stream.formats.samples.kernels.hashing import hashed
from rfm_stream.formats.samples.kernels.slots import PACKED, QUOTE, TEXT, may_open, plain_end

TOKEN = 3  # the column of a slot that says where its token starts
WITH_NANOS = -1  # in place of a time's length: it is seconds, and the next slot nanoseconds
_DEPTH = 32
_TENS = np.array([10**power for power in range(19)])


@scanner
def msgpack_slots(
    data: Bytes, at: int, end: int, digest: int, slots: Ints, numbers: Floats
) -> tuple[int, int]:
    """The last rows of `slots` are a stack of the open containers."""
    count, unhashed, top = integer(0), at, len(slots)
    left, in_map = integer(1), integer(0)  # tokens to come in the innermost
    while left and count < len(slots) - _DEPTH:
        kind, argument, after = scan_token(data, at, end)
        if after == DECLINED or top == len(slots) - _DEPTH:
            break
        left -= 1
        start, slot = after - argument, integer(DECLINED)
        if ARRAY <= kind <= MAP:
            top -= 1
            slots[top, 0], slots[top, 1] = left, in_map
            in_map = integer(kind == MAP)
            left = argument << in_map
        elif left & in_map:  # a name
            pass
        elif DOUBLE <= kind <= SIGNED:
            start, slot = at, integer(PACKED)
            numbers[count] = number_of(kind, argument, data, after, integer(0))
        elif kind == STRING and plain_end(data, start, after, QUOTE) >= after:
            slot = integer(DECLINED if may_open(data, start, after) else TEXT)
        if slot != DECLINED:
            digest, unhashed = hashed(digest + slot, data, unhashed, at), after
            slots[count, 0], slots[count, 1], slots[count, 2] = start, after, slot
            slots[count, TOKEN], count = at, count + 1
        while not left and top < len(slots):
            left, in_map, top = slots[top, 0], slots[top, 1], top + 1
        at = after
    return DECLINED if left else count, hashed(digest, data, unhashed, end)


@scanner
def packed_time(data: Bytes, slots: Ints, numbers: Floats, slot: int, length: int) -> int:
    """`length` is the number of digits that it must have, or 0."""
    kind, whole, _ = scan_token(data, slots[slot, 0], slots[slot, 1])
    if not UNSIGNED <= kind <= SIGNED:
        return NO_TIME if length else fractional_time(numbers[slot])
    if length == WITH_NANOS:
        nanos = numbers[slot + 1]
        is_usual = 10**9 <= whole < 9 * 10**9 and 0 <= nanos < 1e9
        return whole * 10**6 + integer(nanos) // 1000 if is_usual else NO_TIME
    if length and not (length < len(_TENS) and _TENS[length - 1] <= whole < _TENS[length]):
        return NO_TIME
    return epoch_time(whole)
