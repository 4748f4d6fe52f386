"""The parser of JSON. It checks every byte, so what it splits, Python's `json` would read."""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes
from rfm_stream.formats.kernels import ArrayRecord, RecordArray
from rfm_stream.formats.kernels.decimals import JSON_GRAMMAR, scan_decimal
from rfm_stream.formats.kernels.parsers.table import (
    ARRAY,
    CONSTANT,
    DECIMAL,
    ESCAPED_NAME,
    MOST_FIELDS,
    NONE,
    OBJECT,
    ODD_TEXT,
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
    peek,
    skip_character,
    step,
    subscanner,
    word_at,
)

TAB, LINE_FEED, RETURN, SPACE = b"\t\n\r "
OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"
BACKSLASH, COMMA, COLON = b"\\,:"
MINUS, ZERO, NINE = b"-09"
LOWER_N, LOWER_U = b"nu"
QUOTE = integer(ord('"'))

_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_IS_HEX = np.isin(np.arange(256), list(b"0123456789abcdefABCDEF"))


def _word_of(text: bytes) -> np.uint64:
    return np.uint64(int.from_bytes(text, "little"))


_TRUE = _word_of(b"true")
_FALSE = _word_of(b"false")
_NULL = _word_of(b"null")
_NAN = _word_of(b"NaN")  # these two are not JSON, but Python writes and reads them
_INFINITY = _word_of(b"Infinity")
_SCHEMA = _word_of(b"schema")
_PAYLOAD = _word_of(b"payload")
_EMBEDDED_START = _word_of(b'"{\\')
_BYTE_ORDER_MARK = _word_of("\ufeff".encode())


@step
def _next_token(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The next byte that is not white space, or -1, and its place."""
    while at < end:
        byte = byte_at(data, at)
        if byte != SPACE and byte != LINE_FEED and byte != RETURN and byte != TAB:
            return byte, at
        at += 1
    return -1, at


@subscanner
def _skip_odd_text(data: Bytes, at: int, end: int) -> tuple[int, bool]:
    """From inside a string to after its closing quote; and whether there were escapes."""
    has_escapes = False
    while at != DECLINED:
        at = plain_end(data, at, end, QUOTE)
        byte = peek(data, at, end)
        if byte == QUOTE:
            return at + 1, has_escapes
        if byte >= 0x80:
            at = skip_character(data, at, end)
            continue
        if byte != BACKSLASH or at + 2 > end:
            break

        has_escapes = True
        escaped = byte_at(data, at + 1)
        if _IS_ESCAPE[escaped]:
            at += 2
            continue
        if escaped != LOWER_U or at + 6 > end:
            break
        for digit in range(at + 2, at + 6):
            if not _IS_HEX[byte_at(data, digit)]:
                return DECLINED, has_escapes
        at += 6
    return DECLINED, has_escapes


@step
def _skip_constant(data: Bytes, at: int, end: int) -> int:
    word = word_at(data, at, end)
    four_bytes = word & np.uint64(0xFFFFFFFF)
    if four_bytes == _TRUE or four_bytes == _NULL:
        return at + 4
    if word & np.uint64(0xFFFFFFFFFF) == _FALSE:
        return at + 5
    if word & np.uint64(0xFFFFFF) == _NAN:
        return at + 3
    if word == _INFINITY:
        return at + 8
    return DECLINED


@step
def scan_json_field(data: Bytes, at: int, end: int, field: ArrayRecord) -> int:
    """Enter the number, string or constant at `at`. Returns its end, or `DECLINED`."""
    byte = peek(data, at, end)
    if byte == QUOTE:
        kind = TEXT
        after = plain_end(data, at + 1, end, QUOTE)
        if peek(data, after, end) == QUOTE:
            after += 1
        else:
            kind = ODD_TEXT
            after, _ = _skip_odd_text(data, after, end)
        set_field(field, kind, at, after)
        field.text_start = at + 1
        field.text_end = after - 1
    elif byte > NINE:
        after = _skip_constant(data, at, end)
        set_field(field, CONSTANT, at, after)
    else:
        number, after = scan_decimal(data, at, end, JSON_GRAMMAR)
        set_field(field, DECIMAL, at, after)
        field.number = number
    return after


@step
def holds_json(data: Bytes, field: ArrayRecord) -> bool:
    """Whether a field is a string that starts as a JSON object with escaped quotes does."""
    if field.kind != ODD_TEXT:
        return False
    return word_at(data, field.start, field.start + 3) == _EMBEDDED_START


@subscanner
def scan_embedded_field(data: Bytes, at: int, end: int, kind: int, field: ArrayRecord) -> int:
    """Enter a DECIMAL, or the TEXT between two escaped quotes, of JSON inside a string."""
    if kind == TEXT:
        after = plain_end(data, at, end, QUOTE)
    else:
        number, after = scan_decimal(data, at, end, JSON_GRAMMAR)
        field.number = number
    set_field(field, kind, at, after)
    field.is_embedded = True
    return after


@subscanner
def _split_embedded(data: Bytes, fields: RecordArray, first: int, stop: int) -> int:
    """Replace the string `fields[first]` by the numbers and texts of the JSON that it holds.

    Returns the index after the last of them, or `DECLINED`. That JSON need not be checked: all
    else stays in the skeleton, and the first message of each skeleton is read by the library.
    """
    at = fields[first].text_start
    end = fields[first].text_end
    current = first
    while at < end:
        if current == stop:
            return DECLINED
        byte = byte_at(data, at)
        if ZERO <= byte <= NINE or byte == MINUS:
            at = scan_embedded_field(data, at, end, DECIMAL, fields[current])
            if at == DECLINED:
                return DECLINED
            current += 1
        elif byte != BACKSLASH:
            at += 1
        elif peek(data, at + 1, end) == LOWER_N:
            at += 2
        elif peek(data, at + 1, end) == QUOTE:
            at = scan_embedded_field(data, at + 2, end, TEXT, fields[current])
            if peek(data, at, end) != BACKSLASH or peek(data, at + 1, end) != QUOTE:
                return DECLINED
            following, at = _next_token(data, at + 2, end)
            if following != COLON:  # a name is no field
                current += 1
        else:
            return DECLINED
    return current


@step
def _scan_name(data: Bytes, at: int, end: int, member: ArrayRecord) -> int:
    """Enter a member's name. Returns the place after its colon, or `DECLINED`."""
    byte, at = _next_token(data, at, end)
    if byte != QUOTE:
        return DECLINED
    member.name_start = at + 1
    member.name_form = PLAIN_NAME

    at = plain_end(data, at + 1, end, QUOTE)
    if peek(data, at, end) == QUOTE:
        at += 1
    else:
        at, has_escapes = _skip_odd_text(data, at, end)
        if at == DECLINED:
            return DECLINED
        if has_escapes:
            member.name_form = ESCAPED_NAME
    member.name_end = at - 1

    byte, at = _next_token(data, at, end)
    return at + 1 if byte == COLON else DECLINED


@step
def _follows_schema(data: Bytes, members: RecordArray, root: int, member: ArrayRecord) -> bool:
    """Whether a member of an object is the payload of `{"schema": ..., "payload": ...}`."""
    if member.parent != root or member.index != 1:
        return False
    first = members[root + 1]
    has_schema = word_at(data, first.name_start, first.name_end) == _SCHEMA
    return has_schema and word_at(data, member.name_start, member.name_end) == _PAYLOAD


@step
def _closing_of(container: ArrayRecord) -> int:
    return CLOSE_ARRAY if container.kind == ARRAY else CLOSE_OBJECT


@step
def is_json_batch(data: Bytes, start: int, end: int) -> bool:
    """Whether a message is an array whose first item is an array or an object."""
    byte, at = _next_token(data, start, end)
    if byte != OPEN_ARRAY:
        return False
    byte, _ = _next_token(data, at + 1, end)
    return byte == OPEN_ARRAY or byte == OPEN_OBJECT


@subscanner
def split_json_message(
    data: Bytes, message: ArrayRecord, for_samples: bool, table: FieldTable
) -> int:
    """Enter a message's members and fields. Returns the count of its fields, or `DECLINED`."""
    members = table.members
    at = message.start
    end = message.end
    root = message.first_member
    next_field = message.first_field
    field_limit = message.first_field + MOST_FIELDS
    parent = integer(NONE)  # the innermost container that is open
    if for_samples and word_at(data, at, min(at + 3, end)) == _BYTE_ORDER_MARK:
        at += 3

    for current in range(root, root + MOST_FIELDS):
        # Place the member in its container, and read its name if it has one.
        member = members[current]
        member.parent = parent
        member.size = 0
        if parent != NONE:
            container = members[parent]
            member.index = container.size
            container.size += 1
            if container.kind == OBJECT:
                at = _scan_name(data, at, end, member)
                if at == DECLINED:
                    break
                if for_samples and _follows_schema(data, members, root, member):
                    next_field = message.first_field  # the whole schema goes into the skeleton

        # Read its value, or open it if it is a container.
        byte, at = _next_token(data, at, end)
        if byte == OPEN_ARRAY or byte == OPEN_OBJECT:
            member.kind = ARRAY if byte == OPEN_ARRAY else OBJECT
            parent = current
            byte, at = _next_token(data, at + 1, end)
            if byte != _closing_of(member):
                continue
        else:
            member.kind = SCALAR
            field = table.fields[next_field]
            at = scan_json_field(data, at, end, field)
            if at == DECLINED:
                break
            if for_samples and holds_json(data, field):
                next_field = _split_embedded(data, table.fields, next_field, field_limit)
            else:
                next_field += 1
            if next_field == DECLINED or next_field == field_limit:
                break
            byte, at = _next_token(data, at, end)

        # Close the containers that end here. A comma follows, or the end of the message.
        while parent != NONE and byte == _closing_of(members[parent]):
            parent = members[parent].parent
            byte, at = _next_token(data, at + 1, end)
        if parent == NONE and at == end:
            message.member_count = current + 1 - root
            return next_field - message.first_field
        if parent == NONE or byte != COMMA:
            break
        at += 1
    return DECLINED
