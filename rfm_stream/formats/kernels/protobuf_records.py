"""Rewrite Protobuf records as msgpack, by a table of their types' fields, sorted by number.

Serializers write fields in that order, so one walk along both the record and the table finds the
fields that were not sent, and writes their defaults. A record in any other order, in which fields
may merge or replace one another, is declined. `schemas.protobuf_program` writes the table.
"""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import VALUE_END, VALUE_START
from rfm_stream.formats.kernels import ArrayRecord, RecordArray, packing, record_type
from rfm_stream.formats.kernels.packing import (
    DEPTH,
    ROOM,
    count_item,
    put_boolean,
    put_container,
    put_sized,
    put_token,
    replace_span,
    scan_varint,
    unzigzag,
)
from rfm_stream.formats.kernels.words import DECLINED, copy_bytes, integer, scanner, step, word_at
from rfm_stream.formats.schemas.wire import FIXED32, FIXED64, SIZED, VARINT

# The kinds of field.
DOUBLE, FLOAT, INT64, UINT64, INT32, UINT32, SINT64, SINT32, BOOL, ENUM = range(10)
STRING, BYTES, MESSAGE = range(10, 13)

# A row of the table is a field or an enum's value. The first row holds the record itself.
PROTO_FIELD = record_type(
    number=np.int64,
    kind=np.int64,
    wire=np.int64,
    container=np.int64,  # the first byte of the array or map if it is repeated, and else 0
    oneof=np.int64,  # a bit for the oneof that it is part of, or 0
    first_inner=np.int64,  # the rows of its message's fields, or of its enum's values
    inner_stop=np.int64,
    # The program's text has three pieces of msgpack for it, one after another: its name, its
    # default, and what its message starts with.
    name_at=np.int64,
    default_at=np.int64,
    head_at=np.int64,
    head_end=np.int64,
)

# The columns of the stack, which keeps the variables of `_rewrite` for each enclosing message.
_OWNER, _FOLLOWING, _REPEATED_AT, _ONEOFS, _MESSAGE_END = range(5)

_NONE = -1
_NUMBER_LIMIT = 2**29
_NO_MORE_FIELDS = 2**40  # in place of a field's number, at the end of a message
_LONGEST_TAG = 5
_LOW_HALF = 0xFFFFFFFF


@step
def _scan_tag(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """The next field's tag, and its end or `DECLINED`. A tag is a number and a wire type."""
    if start == end:
        return _NO_MORE_FIELDS << 3, start
    tag, at = scan_varint(data, start, end)
    is_sound = 0 < tag >> 3 < _NUMBER_LIMIT and at <= start + _LONGEST_TAG
    return tag, at if is_sound else DECLINED


@step
def _scan_value(wire: int, data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A value's bits, or the size of what follows if it is SIZED; and its end or `DECLINED`."""
    if wire == VARINT or wire == SIZED:
        value, at = scan_varint(data, at, end)
        if wire == SIZED and not 0 <= value <= end - at:
            return 0, DECLINED
        return value, at
    size = 8 if wire == FIXED64 else 4
    if at + size > end or (wire != FIXED64 and wire != FIXED32):
        return 0, DECLINED
    return integer(word_at(data, at, at + size)), at + size


@step
def _find_field(fields: RecordArray, owner: ArrayRecord, following: int, number: int) -> int:
    """The row of the field with this number in the owner's message, or `owner.inner_stop`."""
    if number == _NO_MORE_FIELDS:
        return owner.inner_stop
    if following < owner.inner_stop and fields[following].number == number:
        return following
    row = owner.first_inner
    while row < owner.inner_stop and fields[row].number != number:
        row += 1
    return row


@step
def _put_scalar(
    fields: RecordArray, text: Bytes, field: ArrayRecord, bits: int, out: Bytes, to: int
) -> int:
    """Write a number, a boolean or an enum's name. Returns the next place, or `DECLINED`."""
    kind = field.kind
    if kind == BOOL:
        return put_boolean(bits, out, to)

    first_byte = packing.SIGNED
    size = integer(8)
    if kind == DOUBLE:
        first_byte = packing.DOUBLE
    elif kind == FLOAT:
        first_byte = packing.SINGLE
        size = 4
    elif kind == UINT64:
        first_byte = packing.UNSIGNED
    elif kind == INT32 or kind == ENUM:
        bits = bits << 32 >> 32  # extends the sign
    elif kind == UINT32:
        bits &= _LOW_HALF
    elif kind == SINT64:
        bits = unzigzag(bits)
    elif kind == SINT32:
        bits = unzigzag(bits & _LOW_HALF)
    if kind != ENUM:
        return put_token(first_byte, bits, size, out, to)

    for row in range(field.first_inner, field.inner_stop):
        if fields[row].number == bits:
            return copy_bytes(text, fields[row].name_at, fields[row].default_at, out, to)
    return DECLINED


@step
def _rewrite(
    fields: RecordArray,
    text: Bytes,
    data: Bytes,
    span: tuple[int, int],
    stack: Ints,
    out: Bytes,
    to: int,
) -> int:
    """Rewrite one record, a value a round. Returns where its msgpack ends, or `DECLINED`."""
    at, end = span
    if at < 0 or to + len(text) + ROOM > len(out):
        return DECLINED
    to = copy_bytes(text, fields[0].head_at, fields[0].head_end, out, to)

    # These, and `end`, describe the innermost message that is open.
    owner = 0  # the row of the field that holds it
    following = fields[0].first_inner  # the row after that of its current field
    repeated_at = integer(_NONE)  # where that field starts in the output, if it is repeated
    oneofs = 0  # a bit for each oneof that has had a field
    packed_end = 0  # the end of a run of the current field's values, which have no tags
    depth = 0

    while at != DECLINED and to != DECLINED and to + 2 * len(text) + ROOM <= len(out):
        is_packed = at < packed_end
        is_same_field = True
        number = 0
        if is_packed:
            wire = fields[following - 1].wire
        else:
            tag, at = _scan_tag(data, at, end)
            if at == DECLINED:
                break
            number = tag >> 3
            wire = tag & 7
            is_same_field = repeated_at != _NONE and fields[following - 1].number == number

        if not is_same_field:
            row = _find_field(fields, fields[owner], following, number)
            if row < following:
                break
            if row == fields[owner].inner_stop and number != _NO_MORE_FIELDS:
                size, at = _scan_value(wire, data, at, end)  # skip a field of a newer schema
                if wire == SIZED and at != DECLINED:
                    at += size
                continue
            for unsent in range(following, row):  # each gets its name and its default
                to = copy_bytes(text, fields[unsent].name_at, fields[unsent].head_at, out, to)

            if number == _NO_MORE_FIELDS:
                if depth == 0:
                    return to
                depth -= 1
                owner = stack[depth, _OWNER]
                following = stack[depth, _FOLLOWING]
                repeated_at = stack[depth, _REPEATED_AT]
                oneofs = stack[depth, _ONEOFS]
                end = stack[depth, _MESSAGE_END]
                continue

            # Begin the new field with its name.
            if oneofs & fields[row].oneof:
                break
            oneofs |= fields[row].oneof
            following = row + 1
            to = copy_bytes(text, fields[row].name_at, fields[row].default_at, out, to)
            repeated_at = _NONE
            if fields[row].container:
                repeated_at = to
                to = put_container(fields[row].container, out, to)

        # Read one value of the current field.
        field = fields[following - 1]
        bits, at = _scan_value(wire, data, at, packed_end if is_packed else end)
        if at == DECLINED:
            break
        if wire != field.wire:  # only a packed run of a repeated field may differ
            if wire != SIZED or repeated_at == _NONE:
                break
            packed_end = at + bits
            continue
        if repeated_at != _NONE and not count_item(out, repeated_at):
            break

        if field.kind < STRING:
            to = _put_scalar(fields, text, field, bits, out, to)
        elif field.kind != MESSAGE:
            first_byte = packing.STRING if field.kind == STRING else packing.BINARY
            to = put_sized(first_byte, data, at, at + bits, out, to)
            at += bits
        elif depth == DEPTH:
            break
        else:
            stack[depth, _OWNER] = owner
            stack[depth, _FOLLOWING] = following
            stack[depth, _REPEATED_AT] = repeated_at
            stack[depth, _ONEOFS] = oneofs
            stack[depth, _MESSAGE_END] = end
            depth += 1
            owner = following - 1
            following = field.first_inner
            repeated_at = _NONE
            oneofs = 0
            end = at + bits
            to = copy_bytes(text, field.head_at, field.head_end, out, to)
    return DECLINED


@scanner
def rewrite_protobuf(
    fields: RecordArray, text: Bytes, data: Bytes, spans: Ints, stack: Ints, out: Bytes, to: int
) -> int:
    """Do for Protobuf what `avro_records.rewrite_avro` does for Avro."""
    for index in range(len(spans)):
        span = spans[index, VALUE_START], spans[index, VALUE_END]
        after = _rewrite(fields, text, data, span, stack, out, to)
        to = replace_span(spans, index, to, after)
    return to
