"""Protobuf records as msgpack, by a table of their types' fields, sorted by number.

Serializers write fields in that order, so one walk along both finds those that were not sent, and
writes their defaults. A record in any other order, which may merge or replace, is declined.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import packing
from rfm_stream.formats.kernels.packing import (
    DEPTH,
    ROOM,
    count_one,
    put_sized,
    put_token,
    scan_varint,
    unzigzag,
)
from rfm_stream.formats.kernels.words import DECLINED, copy_bytes, integer, scanner, step, word_at

# The columns of a field. The first field holds the record itself. In the program's text, a field
# has its name, then its default, then what its message starts with. Its message's fields, or its
# enum's values, are the rows from FIRST to LAST. OPENING is the first byte of a repeated field.
NUMBER, KIND, WIRE, OPENING, ONEOF, FIRST, LAST, NAME, DEFAULT, HEAD, HEAD_END = range(11)
DOUBLE, FLOAT, INT64, UINT64, INT32, UINT32, SINT64, SINT32, BOOL, ENUM, STRING, BYTES, MESSAGE = (
    range(13)
)
VARINT, FIXED64, SIZED, FIXED32 = 0, 1, 2, 5
_LOW_HALF = 0xFFFFFFFF


@step
def _scan_value(wire: int, data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Its bits, or the size of what follows."""
    if wire == VARINT or wire == SIZED:
        value, at = scan_varint(data, at, end)
        return value, at if wire == VARINT or 0 <= value <= end - at else DECLINED
    size = 8 if wire == FIXED64 else 4
    if at < 0 or at + size > end or not (wire == FIXED64 or wire == FIXED32):
        return 0, DECLINED
    return integer(word_at(data, at, at + size)), at + size


@step
def _put_scalar(fields: Ints, text: Bytes, field: int, bits: int, out: Bytes, to: int) -> int:
    kind, token, size = fields[field, KIND], integer(packing.SIGNED), integer(8)
    if kind == DOUBLE:
        token = packing.DOUBLE
    elif kind == FLOAT:
        token, size = packing.SINGLE, 4
    elif kind == UINT64:
        token = packing.UNSIGNED
    elif kind == INT32 or kind == ENUM:
        bits = bits << 32 >> 32
    elif kind == UINT32:
        bits &= _LOW_HALF
    elif kind == SINT64 or kind == SINT32:
        bits = unzigzag(bits if kind == SINT64 else bits & _LOW_HALF)
    elif kind == BOOL:
        out[to] = packing.FALSE + (bits != 0)
        return to + 1
    if kind != ENUM:
        return put_token(token, bits, size, out, to)
    for value in range(fields[field, FIRST], fields[field, LAST]):
        if fields[value, NUMBER] == bits:
            return copy_bytes(text, fields[value, NAME], fields[value, DEFAULT], out, to)
    return DECLINED


@step
def _rewrite(
    fields: Ints, text: Bytes, data: Bytes, at: int, end: int, stack: Ints, out: Bytes, to: int
) -> int:
    if at < 0 or to + len(text) + ROOM > len(out):
        return DECLINED
    to = copy_bytes(text, fields[0, HEAD], fields[0, HEAD_END], out, to)
    # Of the innermost message: the field that holds it, its next field, the start of the repeated
    # one before that, the end of a packed run of it, and the oneofs that it has had.
    owner, following, opened, packed_end, oneofs = 0, fields[0, FIRST], DECLINED, 0, 0
    depth = 0
    while at >= 0 and to >= 0 and to + 2 * len(text) + ROOM <= len(out):
        field, last, wire, number = following - 1, fields[owner, LAST], 0, 2**40
        if at < packed_end:
            wire = fields[field, WIRE]
        else:
            if at < end:
                start = at
                tag, at = scan_varint(data, at, end)
                number, wire = tag >> 3, tag & 7
                if not 0 < number < 2**29 or at > start + 5:
                    break
            if opened == DECLINED or fields[field, NUMBER] != number:
                field = fields[owner, FIRST] if number < 2**40 else last
                if following < last and fields[following, NUMBER] == number:
                    field = following
                while field < last and fields[field, NUMBER] != number:
                    field += 1
                if field == last and number < 2**40:  # of a newer schema
                    size, at = _scan_value(wire, data, at, end)
                    at += size if wire == SIZED and at >= 0 else 0
                    continue
                if field < following:
                    break
                for unsent in range(following, field):
                    to = copy_bytes(text, fields[unsent, NAME], fields[unsent, HEAD], out, to)
                if field == last:
                    if depth == 0:
                        return to
                    depth -= 1
                    owner, following, opened = stack[depth, 0], stack[depth, 1], stack[depth, 2]
                    oneofs, end = stack[depth, 3], stack[depth, 4]
                    continue
                if oneofs & fields[field, ONEOF]:
                    break
                following, opened, oneofs = field + 1, DECLINED, oneofs | fields[field, ONEOF]
                to = copy_bytes(text, fields[field, NAME], fields[field, DEFAULT], out, to)
                if fields[field, OPENING]:
                    opened, to = (
                        to,
                        put_token(fields[field, OPENING], integer(0), integer(2), out, to),
                    )

        bits, at = _scan_value(wire, data, at, packed_end if at < packed_end else end)
        kind = fields[field, KIND]
        if at == DECLINED:
            break
        if wire != fields[field, WIRE]:
            if wire != SIZED or opened == DECLINED:
                break
            packed_end = at + bits
        elif opened != DECLINED and not count_one(out, opened):
            break
        elif kind < STRING:
            to = _put_scalar(fields, text, field, bits, out, to)
        elif kind != MESSAGE:
            token = integer(packing.STRING if kind == STRING else packing.BINARY)
            to, at = put_sized(token, data, at, bits, end, out, to), at + bits
        elif depth < DEPTH:
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = owner, following, opened
            stack[depth, 3], stack[depth, 4], depth = oneofs, end, depth + 1
            owner, following, opened, oneofs, end = (
                field,
                fields[field, FIRST],
                DECLINED,
                0,
                at + bits,
            )
            to = copy_bytes(text, fields[field, HEAD], fields[field, HEAD_END], out, to)
        else:
            break
    return DECLINED


@scanner
def rewrite_protobuf(
    fields: Ints, text: Bytes, data: Bytes, spans: Ints, stack: Ints, out: Bytes, to: int
) -> int:
    """Each span becomes one of `out`, or absent. Returns how far that is filled."""
    for message in range(len(spans)):
        after = _rewrite(fields, text, data, spans[message, 1], spans[message, 2], stack, out, to)
        spans[message, 1], spans[message, 2] = DECLINED if after == DECLINED else to, after
        to = max(to, after)
    return to
