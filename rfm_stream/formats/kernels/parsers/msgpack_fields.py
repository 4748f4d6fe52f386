"""The parser of msgpack. No length is believed before it is checked against the message's end.

A token starts with one byte, which gives its type and either its *argument* or the size of the
argument that follows. The argument is a number's bits, a container's count or a string's size.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import ArrayRecord
from rfm_stream.formats.kernels.instructions import double_of_bits, reverse_bytes, single_of_bits
from rfm_stream.formats.kernels.parsers.table import (
    ARRAY,
    CONSTANT,
    MOST_FIELDS,
    NONE,
    NOT_A_TEXT,
    OBJECT,
    ODD_TEXT,
    PACKED,
    PLAIN_NAME,
    SCALAR,
    TEXT,
    FieldTable,
    plain_end,
    set_field,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    integer,
    is_utf8,
    step,
    subscanner,
    word_at,
)

# The types of token. Those from STRING on are followed by as many bytes as their argument says.
INVALID, DOUBLE, SINGLE, UNSIGNED, SIGNED, NIL_OR_BOOLEAN, LIST, MAP = range(8)
STRING, BINARY, EXTENSION = range(8, 11)

DOUBLE_BYTE = 0xCB
DOUBLE_SIZE = 9  # of the whole token
_QUOTE = integer(ord('"'))

_TYPE, _ARGUMENT_SIZE, _ARGUMENT = range(3)  # the columns of `_FIRST_BYTES`


def _first_bytes() -> Ints:
    """What each first byte says, as the specification of msgpack lists them."""
    table = np.zeros((256, 3), dtype=np.int64)
    table[[0xC0, 0xC2, 0xC3], _TYPE] = NIL_OR_BOOLEAN

    arguments_within = [
        (0x00, SIGNED, range(128)),
        (0x80, MAP, range(16)),
        (0x90, LIST, range(16)),
        (0xA0, STRING, range(32)),
        (0xD4, EXTENSION, (1, 2, 4, 8, 16)),
        (0xE0, SIGNED, range(-32, 0)),
    ]
    for first, token_type, arguments in arguments_within:
        for byte, argument in enumerate(arguments, first):
            table[byte, [_TYPE, _ARGUMENT]] = token_type, argument

    arguments_after = [
        (0xC4, BINARY, (1, 2, 4)),
        (0xC7, EXTENSION, (1, 2, 4)),
        (0xCA, SINGLE, (4,)),
        (0xCB, DOUBLE, (8,)),
        (0xCC, UNSIGNED, (1, 2, 4, 8)),
        (0xD0, SIGNED, (1, 2, 4, 8)),
        (0xD9, STRING, (1, 2, 4)),
        (0xDC, LIST, (2, 4)),
        (0xDE, MAP, (2, 4)),
    ]
    for first, token_type, sizes in arguments_after:
        for byte, size in enumerate(sizes, first):
            table[byte, [_TYPE, _ARGUMENT_SIZE]] = token_type, size
    return table


_FIRST_BYTES = _first_bytes()


class MsgpackToken(NamedTuple):
    type: int
    argument: int
    end: int  # `DECLINED` if the token is cut short, and then its type is INVALID


@step
def scan_token(data: Bytes, at: int, end: int) -> MsgpackToken:
    cut_short = MsgpackToken(integer(INVALID), integer(0), integer(DECLINED))
    if at >= end:
        return cut_short
    first = byte_at(data, at)
    following = reverse_bytes(word_at(data, at + 1, end))
    if first == DOUBLE_BYTE and at + DOUBLE_SIZE <= end:  # the usual token needs no table
        return MsgpackToken(integer(DOUBLE), integer(following), at + DOUBLE_SIZE)

    token_type = _FIRST_BYTES[first, _TYPE]
    size = _FIRST_BYTES[first, _ARGUMENT_SIZE]
    spare_bits = 64 - 8 * size
    if size == 0:
        argument = _FIRST_BYTES[first, _ARGUMENT]
    elif token_type == SIGNED:
        argument = integer(following) >> spare_bits
    else:
        argument = integer(following >> np.uint64(spare_bits))

    at += 1 + size
    if token_type >= STRING:
        at += argument
    if token_type == EXTENSION:
        at += 1  # the byte that says which extension it is
    if at > end:
        return cut_short
    return MsgpackToken(token_type, argument, at)


@step
def is_container(token: MsgpackToken) -> bool:
    return token.type == LIST or token.type == MAP


@step
def _number_of(token: MsgpackToken) -> float:
    if token.type == DOUBLE:
        return double_of_bits(np.uint64(token.argument))
    if token.type == SINGLE:
        return np.float64(single_of_bits(np.uint32(token.argument)))
    if token.type == SIGNED:
        return np.float64(token.argument)
    return np.float64(np.uint64(token.argument))


@step
def enter_msgpack_field(data: Bytes, at: int, token: MsgpackToken, field: ArrayRecord) -> int:
    """Enter the token at `at` as a field. Returns its end, or `DECLINED` if it can be none."""
    if DOUBLE <= token.type <= SIGNED:
        set_field(field, PACKED, at, token.end)
        field.number = _number_of(token)
    elif token.type == STRING:
        text_start = token.end - token.argument
        is_plain = plain_end(data, text_start, token.end, _QUOTE) == token.end
        if not is_plain and not is_utf8(data, text_start, token.end):
            return DECLINED
        set_field(field, TEXT if is_plain else ODD_TEXT, at, token.end)
        field.text_start = text_start
    elif token.type == NIL_OR_BOOLEAN or token.type == BINARY:
        set_field(field, CONSTANT, at, token.end)
    else:
        return DECLINED
    return token.end


@step
def _scan_name(data: Bytes, at: int, end: int, member: ArrayRecord) -> int:
    """Enter a member's name. Returns its end, or `DECLINED`."""
    token = scan_token(data, at, end)
    if DOUBLE <= token.type <= NIL_OR_BOOLEAN or token.type == BINARY:
        member.name_form = NOT_A_TEXT
        return token.end
    if token.type != STRING:
        return DECLINED
    member.name_form = PLAIN_NAME
    member.name_start = token.end - token.argument
    member.name_end = token.end
    return token.end if is_utf8(data, member.name_start, token.end) else DECLINED


@step
def is_msgpack_batch(data: Bytes, start: int, end: int) -> bool:
    """Whether a message is an array whose first item is an array or a map."""
    token = scan_token(data, start, end)
    if token.type != LIST or token.argument == 0:
        return False
    return is_container(scan_token(data, token.end, end))


@subscanner
def split_msgpack_message(data: Bytes, message: ArrayRecord, table: FieldTable) -> int:
    """Enter a message's members and fields. Returns the count of its fields, or `DECLINED`."""
    members = table.members
    at = message.start
    end = message.end
    root = message.first_member
    field_count = 0
    parent = integer(NONE)  # the innermost container that is open
    index = 0  # of the next member in it

    for current in range(root, root + MOST_FIELDS):
        # Place the member in its container, and read its name if it has one.
        member = members[current]
        member.parent = parent
        member.index = index
        if parent != NONE and members[parent].kind == OBJECT:
            at = _scan_name(data, at, end, member)
            if at == DECLINED:
                break

        # Read its value, or open it if it is a container.
        token = scan_token(data, at, end)
        if is_container(token):
            member.kind = ARRAY if token.type == LIST else OBJECT
            member.size = token.argument
            at = token.end
            parent = current
            index = 0
        else:
            member.kind = SCALAR
            at = enter_msgpack_field(
                data, at, token, table.fields[message.first_field + field_count]
            )
            if at == DECLINED:
                break
            field_count += 1
            index += 1

        # Close the containers that have had all their members.
        while parent != NONE and index == members[parent].size:
            index = members[parent].index + 1
            parent = members[parent].parent
        if parent == NONE:
            message.member_count = current + 1 - root
            return field_count if at == end else DECLINED
    return DECLINED
