"""Rewrite Avro records as msgpack, by a program that was compiled from their schema.

The kernels that read msgpack can then read Avro too. A record that is *declined* here is not yet
rejected: it is left to fastavro, which is slower and has the last word.

Avro's bytes say nothing of their types, so the program does: it has an instruction for each value,
and jumps for unions and arrays. Its *text* is ready-made msgpack, such as the names of fields.
`schemas.avro_program` writes both.

A value that fastavro would turn into an object, such as a time, becomes an empty map: that
passes where it is not wanted, and is declined where it is.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import VALUE_END, VALUE_START
from rfm_stream.formats.kernels import ArrayRecord, RecordArray, packing, record_type
from rfm_stream.formats.kernels.decimals import scaled
from rfm_stream.formats.kernels.instructions import bits_of_double
from rfm_stream.formats.kernels.packing import (
    DEPTH,
    ROOM,
    count_item,
    put_boolean,
    put_container,
    put_sized,
    put_token,
    replace_span,
    scan_zigzag,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    copy_bytes,
    integer,
    scanner,
    step,
    word_at,
)

# The operations, each with the arguments that it uses.
STOP = 0
COPY = 1  # the program's text from `low` to `high`
JUMP = 2  # to the instruction `target`
OPEN = 3  # an array or a map, with `first_byte`
ITEM = 4  # go on to the next item of it, or else to `target`
BOOLEAN = 5
FLOAT = 6  # of `size` bytes, with `first_byte`
FIXED = 7  # `size` bytes, with `first_byte`
FIXED_DECIMAL = 8  # of `size` bytes and `scale`; `high` is the first integer with too many digits
# The values of the following start with a varint, which from SIZED on is a size. `_rewrite` relies
# on this order.
LONG = 9
TIME = 10  # from `low` to `high`, as fastavro takes them; it becomes an empty map
TIME_AS_NUMBER = 11  # the same, but its number is kept
CHOICE = 12  # of a union or an enum: one of the `size` jumps that follow
SIZED = 13  # a string or bytes, with `first_byte`
UUID = 14  # with `first_byte`
DECIMAL = 15  # with `scale` and `high`, as FIXED_DECIMAL

INSTRUCTION = record_type(
    operation=np.int64,
    target=np.int64,
    first_byte=np.int64,  # of the msgpack token
    size=np.int64,
    scale=np.int64,
    low=np.int64,
    high=np.int64,
)

# The columns of the stack of open containers: where each starts in the output, and how many items
# are left in its current block.
_HEAD, _ITEMS_LEFT = range(2)

_EIGHT = integer(8)
_DASH = ord("-")
_UUID_SIZE = 36
_IS_IN_UUID = np.isin(np.arange(256), list(b"0123456789abcdef"))


@step
def _is_uuid(data: Bytes, start: int, end: int) -> bool:
    """Whether a text is a UUID in the one spelling that Python gives back."""
    if end - start != _UUID_SIZE:
        return False
    for place in range(_UUID_SIZE):
        byte = byte_at(data, start + place)
        if place == 8 or place == 13 or place == 18 or place == 23:
            if byte != _DASH:
                return False
        elif not _IS_IN_UUID[byte]:
            return False
    return True


@step
def _put_decimal(
    instruction: ArrayRecord, data: Bytes, start: int, end: int, out: Bytes, to: int
) -> int:
    """Write a decimal as a double. Its bytes are a signed integer, the highest first."""
    if start == end:
        return DECLINED
    unscaled = -1 if byte_at(data, start) >= 0x80 else 0
    for at in range(start, end):
        if abs(unscaled) >= 2**54:  # one more byte could overflow
            return DECLINED
        unscaled = unscaled << 8 | byte_at(data, at)

    value = scaled(unscaled, instruction.scale)
    if abs(unscaled) >= instruction.high or np.isnan(value):
        return DECLINED
    return put_token(packing.DOUBLE, bits_of_double(value), _EIGHT, out, to)


@step
def _put_bytes(
    instruction: ArrayRecord, data: Bytes, start: int, end: int, out: Bytes, to: int
) -> int:
    """Write the value that is `data[start:end]`. Returns the next place, or `DECLINED`."""
    operation = instruction.operation
    if operation == FLOAT:
        bits = integer(word_at(data, start, end))
        return put_token(instruction.first_byte, bits, end - start, out, to)
    if operation == BOOLEAN:
        return put_boolean(byte_at(data, start), out, to)
    if operation == DECIMAL or operation == FIXED_DECIMAL:
        return _put_decimal(instruction, data, start, end, out, to)
    if operation == UUID and not _is_uuid(data, start, end):
        return DECLINED
    return put_sized(instruction.first_byte, data, start, end, out, to)


@step
def _put_number(instruction: ArrayRecord, number: int, out: Bytes, to: int) -> int:
    """Write a LONG or a time. Returns the next place, or `DECLINED`."""
    if instruction.operation != LONG and not instruction.low <= number <= instruction.high:
        return DECLINED
    if instruction.operation == TIME:
        out[to] = packing.EMPTY_MAP
        return to + 1
    return put_token(packing.SIGNED, number, _EIGHT, out, to)


@step
def _scan_block_count(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Items come in blocks, each after its count. After a negative count comes a size too."""
    count, at = scan_zigzag(data, at, end)
    if count < 0:
        count = -count
        _, at = scan_zigzag(data, at, end)
    return count, at


@step
def _rewrite(
    program: RecordArray,
    text: Bytes,
    data: Bytes,
    span: tuple[int, int],
    stack: Ints,
    out: Bytes,
    to: int,
) -> int:
    """Run the program over one record. Returns where its msgpack ends, or `DECLINED`."""
    at, end = span
    following = 0  # the index of the next instruction
    depth = 0
    # A turn needs room for the whole text or for one token. `put_sized` checks for its own bytes.
    while at >= 0 and to != DECLINED and to + len(text) + ROOM <= len(out):
        instruction = program[following]
        operation = instruction.operation
        following += 1
        varint = 0
        if operation >= LONG:
            varint, at = scan_zigzag(data, at, end)
            if at == DECLINED:
                break

        if operation == COPY:
            to = copy_bytes(text, instruction.low, instruction.high, out, to)
        elif operation == STOP:
            return to if at == end else DECLINED
        elif operation == JUMP:
            following = instruction.target
        elif operation == CHOICE:
            if not 0 <= varint < instruction.size:
                break
            following = program[following + varint].target
        elif LONG <= operation <= TIME_AS_NUMBER:
            to = _put_number(instruction, varint, out, to)
        elif operation == OPEN:
            if depth == DEPTH:
                break
            stack[depth, _HEAD] = to
            stack[depth, _ITEMS_LEFT] = 0
            depth += 1
            to = put_container(instruction.first_byte, out, to)
        elif operation == ITEM:
            items_left = stack[depth - 1, _ITEMS_LEFT]
            if items_left == 0:
                items_left, at = _scan_block_count(data, at, end)
            stack[depth - 1, _ITEMS_LEFT] = items_left - 1
            if items_left == 0:
                following = instruction.target
                depth -= 1
            elif not count_item(out, stack[depth - 1, _HEAD]):
                break
        else:
            size = varint if operation >= SIZED else instruction.size
            if not 0 <= size <= end - at:
                break
            to = _put_bytes(instruction, data, at, at + size, out, to)
            at += size
    return DECLINED


@scanner
def rewrite_avro(
    program: RecordArray, text: Bytes, data: Bytes, spans: Ints, stack: Ints, out: Bytes, to: int
) -> int:
    """Rewrite records into `out` from `to` on, and return how far it is then filled.

    `spans` say where the records are in `data`. Each is changed to say where its msgpack is in
    `out`, or to be absent if its record is declined. `stack` is scratch space of `DEPTH` rows.
    """
    for index in range(len(spans)):
        span = spans[index, VALUE_START], spans[index, VALUE_END]
        after = _rewrite(program, text, data, span, stack, out, to)
        to = replace_span(spans, index, to, after)
    return to
