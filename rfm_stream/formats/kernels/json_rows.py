"""JSON messages to rows. Every byte is checked, those of fields that are not wanted too."""

# ruff: noqa: SIM109 (numba compiles `in` to a loop)

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import (
    JSON_GRAMMAR,
    base64_decimal,
    scan_decimal,
    whole_decimal,
)
from rfm_stream.formats.kernels.plan import (
    BATCH,
    COLUMN,
    IGNORED,
    MARK,
    MAX_DEPTH,
    MAX_ITEMS,
    NO_SCALE,
    NONE,
    PARTIAL,
    READ,
    ROOT,
    SCALE,
    UNUSUAL,
    ScanPlan,
    bare_node,
    field_node,
    fits_length,
    forget_labels,
    item_node,
    may_open,
    note_label,
    note_value,
    outcome_of,
    pattern_end,
    put_cell,
    skip_known,
    visit,
)
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    first_marked,
    integer,
    peek,
    scanner,
    skip_character,
    step,
    word_at,
)

U = np.uint64
QUOTE, BACKSLASH, COMMA, COLON, OPEN_ARRAY, OPEN_OBJECT, NINE, LOWER_U = b'"\\,:[{9u'
_TO_CLOSING = 2  # from [ to ], and from { to }
_ONES = U(0x0101010101010101)
_TRUE, _FALSE, _NULL = (U(int.from_bytes(word, "little")) for word in (b"true", b"false", b"null"))
_NAN = U(int.from_bytes(b"NaN", "little"))
_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_IS_HEX = np.isin(np.arange(256), list(b"0123456789abcdefABCDEF"))


@step
def _next_token(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The next byte that is not white space, or -1, and its place."""
    while at < end:
        byte = byte_at(data, at)
        if byte > 32 or not (byte == 32 or byte == 10 or byte == 13 or byte == 9):
            return byte, at
        at += 1
    return -1, at


@scanner
def _skip_escape(data: Bytes, at: int, end: int) -> int:
    if at + 6 <= end and byte_at(data, at + 1) == LOWER_U:
        for digit in range(at + 2, at + 6):
            if not _IS_HEX[byte_at(data, digit)]:
                return DECLINED
        return at + 6
    return at + 2 if at + 2 <= end and _IS_ESCAPE[byte_at(data, at + 1)] else DECLINED


@step
def _skip_string(data: Bytes, at: int, end: int) -> tuple[int, bool]:
    """From after the opening quote to after the closing one; and whether there were escapes."""
    has_escapes = False
    while 0 <= at < end:
        word = word_at(data, at, end)
        quotes, backslashes = word ^ (_ONES * U(QUOTE)), word ^ (_ONES * U(BACKSLASH))
        # A subtraction sets the top bit of the first byte that is too small for it.
        stops = (quotes - _ONES) | (backslashes - _ONES) | (word - _ONES * U(32)) | word
        plain = first_marked(stops & (_ONES << U(7)))
        if plain == 8:
            at += 8
            continue
        at += plain
        byte = peek(data, at, end)
        if byte == QUOTE:
            return at + 1, has_escapes
        if byte == BACKSLASH:
            at, has_escapes = _skip_escape(data, at, end), True
        else:
            at = skip_character(data, at, end) if byte >= 0x80 else DECLINED
    return DECLINED, has_escapes


@step
def _skip_literal(data: Bytes, at: int, end: int) -> int:
    four = word_at(data, at, min(at + 4, end))
    if four == _TRUE or four == _NULL:
        return at + 4
    if four & U(0xFFFFFF) == _NAN:  # not JSON, but Python writes and reads it
        return at + 3
    return at + 5 if word_at(data, at, min(at + 5, end)) == _FALSE else DECLINED


@step
def _scan_name(
    plan: ScanPlan, parent: int, data: Bytes, at: int, end: int, message: int
) -> tuple[int, int]:
    """A field's node, and the place after its colon."""
    byte, start = _next_token(data, at, end)
    if byte != QUOTE:
        return UNUSUAL, at
    at, has_escapes = _skip_string(data, start + 1, end)
    if at == DECLINED:
        return UNUSUAL, start
    node = field_node(plan, parent, data, start + 1, at - 1, message)
    byte, at = _next_token(data, at, end)
    if byte != COLON or (has_escapes and node == IGNORED and parent != IGNORED):
        return UNUSUAL, at  # escapes can spell a wanted name in many ways
    return node, at + 1


@step
def _scan_scalar(plan: ScanPlan, node: int, data: Bytes, at: int, end: int) -> tuple[float, int]:
    """Its number, or NaN, and where it ends."""
    byte = peek(data, at, end)
    if byte == QUOTE:
        after, _ = _skip_string(data, at + 1, end)
        if after == DECLINED or plan.nodes[node, COLUMN] == NONE:
            return np.nan, after
        if plan.nodes[node, SCALE] != NO_SCALE:
            value = base64_decimal(data, at + 1, after - 1, plan.nodes[node, SCALE])
            return value, after if value == value else DECLINED
        return whole_decimal(data, at + 1, after - 1, plan.nodes[node, MARK]), after
    if byte > NINE:
        return np.nan, _skip_literal(data, at, end)
    return scan_decimal(data, at, end, integer(JSON_GRAMMAR))


@step
def _read_row(
    plan: ScanPlan,
    data: Bytes,
    at: int,
    end: int,
    stack: Ints,
    message: int,
    rows: Floats,
    labels: Ints,
) -> tuple[int, bool]:
    """How many columns held numbers, or `DECLINED`; and whether it left a pattern."""
    after_last, values = at, 0
    byte, at = _next_token(data, at, end)
    is_bare = byte | 0x20 != OPEN_OBJECT
    node = bare_node(plan) if is_bare else integer(ROOT)
    parent, index, closing = integer(IGNORED), integer(0), 0  # of the innermost container
    depth = filled = 0
    for _ in range(MAX_ITEMS):
        if not visit(plan, node, message):
            break
        byte, at = _next_token(data, at, end)
        has_opened = byte | 0x20 == OPEN_OBJECT
        if has_opened:
            if depth == MAX_DEPTH or not may_open(plan, node, byte == OPEN_ARRAY):
                break
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = parent, index, closing
            parent, index, closing = node, integer(0), byte + _TO_CLOSING
            depth, at = depth + 1, at + 1
        else:
            value, after = _scan_scalar(plan, node, data, at, end)
            column = plan.nodes[node, COLUMN]
            if after == DECLINED or (depth == 0 and value != value):
                break
            if column != NONE:
                filled += put_cell(value, at, after, message, column, rows)
            note_label(plan, node, at, after, message, labels)
            values = note_value(stack, values, after_last, at, node)
            at = after_last = after

        byte, at = _next_token(data, at, end)
        while depth > 0 and byte == closing:
            if closing == OPEN_ARRAY + _TO_CLOSING and not fits_length(plan, parent, index):
                return DECLINED, False
            depth, has_opened = depth - 1, False
            parent, index, closing = stack[depth, 0], stack[depth, 1], stack[depth, 2]
            byte, at = _next_token(data, at + 1, end)
        if depth == 0:
            is_pattern = pattern_end(stack, values, after_last, end)
            return filled if at == end else DECLINED, is_pattern and not is_bare
        if not has_opened:
            if byte != COMMA:
                break
            at += 1
        if closing == OPEN_ARRAY + _TO_CLOSING:
            node = item_node(plan, parent, index)
        else:
            node, at = _scan_name(plan, parent, data, at, end, message)
        index += 1
    return DECLINED, False


@step
def _read_by_pattern(
    plan: ScanPlan,
    data: Bytes,
    at: int,
    end: int,
    stack: Ints,
    message: int,
    rows: Floats,
    labels: Ints,
) -> int:
    filled = 0
    for entry in range(MAX_DEPTH, len(stack)):
        node, at = stack[entry, 2], skip_known(stack, entry, data, at, end)
        if node == ROOT or at == DECLINED:
            break
        value, after = _scan_scalar(plan, node, data, at, end)
        if after == DECLINED:
            return DECLINED
        if plan.nodes[node, COLUMN] != NONE:
            filled += put_cell(value, at, after, message, plan.nodes[node, COLUMN], rows)
        note_label(plan, node, at, after, message, labels)
        at = after
    return filled if at == end and node == ROOT else DECLINED


@scanner
def read_json(
    plan: ScanPlan,
    data: Bytes,
    spans: Ints,
    stack: Ints,
    rows: Floats,
    labels: Ints,
    outcomes: Bytes,
) -> None:
    has_pattern = False
    for message in range(len(spans)):
        start, end = spans[message, 1], spans[message, 2]
        if start < 0:
            continue
        if has_pattern:
            filled = _read_by_pattern(plan, data, start, end, stack, message, rows, labels)
            if filled != DECLINED:
                outcomes[message] = READ if filled == rows.shape[1] else PARTIAL
                continue
            forget_labels(message, labels)
        byte, at = _next_token(data, start, end)
        if byte == OPEN_ARRAY and _next_token(data, at + 1, end)[0] | 0x20 == OPEN_OBJECT:
            outcomes[message] = BATCH
        else:
            filled, has_pattern = _read_row(plan, data, start, end, stack, message, rows, labels)
            outcomes[message] = outcome_of(plan, filled, message, rows, labels)
            has_pattern &= outcomes[message] == READ
