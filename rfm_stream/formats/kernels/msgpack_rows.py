"""msgpack messages to rows. No length field is believed before it is checked against the end."""

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.decimals import whole_decimal
from rfm_stream.formats.kernels.plan import (
    BATCH,
    COLUMN,
    IGNORED,
    LENGTH,
    MARK,
    MAX_DEPTH,
    MAX_ITEMS,
    NONE,
    PARTIAL,
    READ,
    ROOT,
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
    double_of_bits,
    integer,
    is_utf8,
    reverse_bytes,
    scanner,
    single_of_bits,
    step,
    word_at,
)

# What a token is. Those from STRING on are followed by as many bytes as their argument says.
INVALID, DOUBLE, SINGLE, UNSIGNED, SIGNED, CONSTANT, ARRAY, MAP, STRING, BINARY, EXTENSION = range(
    11
)


def _first_bytes() -> Ints:
    """For each: the kind, the size of the argument that follows, or else the argument."""
    table = np.zeros((256, 3), dtype=np.int64)
    table[[0xC0, 0xC2, 0xC3], 0] = CONSTANT
    inline = [(0, SIGNED, range(128)), (0x80, MAP, range(16)), (0x90, ARRAY, range(16))]
    inline += [(0xA0, STRING, range(32)), (0xE0, SIGNED, range(-32, 0))]
    for first, kind, arguments in inline:
        table[first : first + len(arguments)] = [(kind, 0, argument) for argument in arguments]
    table[0xD4:0xD9] = [(EXTENSION, 0, size) for size in (1, 2, 4, 8, 16)]
    for first, kind, sizes in (
        (0xC4, BINARY, (1, 2, 4)),
        (0xC7, EXTENSION, (1, 2, 4)),
        (0xCA, SINGLE, (4,)),
        (0xCB, DOUBLE, (8,)),
        (0xCC, UNSIGNED, (1, 2, 4, 8)),
        (0xD0, SIGNED, (1, 2, 4, 8)),
        (0xD9, STRING, (1, 2, 4)),
        (0xDC, ARRAY, (2, 4)),
        (0xDE, MAP, (2, 4)),
    ):
        table[first : first + len(sizes)] = [(kind, size, 0) for size in sizes]
    return table


_FIRST_BYTES = _first_bytes()


@step
def scan_token(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Its kind, its argument (bits, a count or a size) and its end, `DECLINED` if cut short."""
    if at >= end:
        return INVALID, 0, DECLINED
    first = byte_at(data, at)
    if first == 0xCB and at + 9 <= end:
        return DOUBLE, integer(reverse_bytes(word_at(data, at + 1, end))), at + 9
    kind, size, argument = _FIRST_BYTES[first, 0], _FIRST_BYTES[first, 1], _FIRST_BYTES[first, 2]
    if size:
        bits, spare = reverse_bytes(word_at(data, at + 1, end)), 64 - 8 * size
        argument = integer(bits) >> spare if kind == SIGNED else integer(bits >> np.uint64(spare))
    at += 1 + size
    if kind >= STRING:
        at += argument + (kind == EXTENSION)
    return (kind, argument, at) if at <= end else (INVALID, 0, DECLINED)


@step
def _is_sound(kind: int, argument: int, data: Bytes, after: int) -> bool:
    if kind == STRING:
        return is_utf8(data, after - argument, after)
    return kind != INVALID and kind != EXTENSION


@step
def number_of(kind: int, argument: int, data: Bytes, after: int, mark: int) -> float:
    if kind == DOUBLE:
        return double_of_bits(np.uint64(argument))
    if kind == SINGLE:
        return np.float64(single_of_bits(np.uint32(argument)))
    if kind == SIGNED:
        return np.float64(argument)
    if kind == UNSIGNED:
        return np.float64(np.uint64(argument))
    return whole_decimal(data, after - argument, after, mark) if kind == STRING else np.nan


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
    is_bare = not ARRAY <= scan_token(data, at, end)[0] <= MAP
    node = bare_node(plan) if is_bare else integer(ROOT)
    after_last, values = at, 0
    parent, index, count, is_array = (
        integer(IGNORED),
        integer(0),
        0,
        False,
    )  # of the innermost container
    depth = filled = 0
    for _ in range(MAX_ITEMS):
        kind, argument, after = scan_token(data, at, end)
        if not (visit(plan, node, message) and _is_sound(kind, argument, data, after)):
            break
        if ARRAY <= kind <= MAP:
            if depth == MAX_DEPTH or not may_open(plan, node, kind == ARRAY):
                break
            if kind == ARRAY and not fits_length(plan, node, argument):
                break
            stack[depth, 0], stack[depth, 1] = parent, index
            stack[depth, 2], stack[depth, 3] = count, is_array
            parent, index, count, is_array = node, integer(0), argument, kind == ARRAY
            depth += 1
        else:
            column = plan.nodes[node, COLUMN]
            if depth == 0 and column == NONE:
                break
            if column != NONE:
                value = number_of(kind, argument, data, after, plan.nodes[node, MARK])
                if depth == 0 and not np.isfinite(value):
                    break
                filled += put_cell(value, at, after, message, column, rows)
            note_label(plan, node, at, after, message, labels)
            values, after_last = note_value(stack, values, after_last, at, node), after
        at = after

        while depth > 0 and index == count:
            depth -= 1
            parent, index = stack[depth, 0], stack[depth, 1]
            count, is_array = stack[depth, 2], stack[depth, 3] != 0
        if depth == 0:
            is_pattern = pattern_end(stack, values, after_last, end)
            return filled if at == end else DECLINED, is_pattern and not is_bare
        if is_array:
            node = item_node(plan, parent, index)
        else:
            kind, size, at = scan_token(data, at, end)
            if kind != STRING or not is_utf8(data, at - size, at):
                break
            node = field_node(plan, parent, data, at - size, at, message)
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
        kind, argument, after = scan_token(data, at, end)
        if ARRAY <= kind <= MAP or not _is_sound(kind, argument, data, after):
            return DECLINED
        if plan.nodes[node, COLUMN] != NONE:
            value = number_of(kind, argument, data, after, plan.nodes[node, MARK])
            filled += put_cell(value, at, after, message, plan.nodes[node, COLUMN], rows)
        note_label(plan, node, at, after, message, labels)
        at = after
    return filled if at == end and node == ROOT else DECLINED


@step
def _read_doubles(
    plan: ScanPlan, data: Bytes, at: int, count: int, message: int, rows: Floats
) -> int:
    """The items of an array that is as long as one of doubles: the usual message, and the quickest.

    Returns how many columns they filled, or `DECLINED` for the general reader to take over.
    """
    filled = 0
    for index in range(count):
        column = plan.nodes[plan.items[index], COLUMN]
        value = double_of_bits(reverse_bytes(word_at(data, at + 1, at + 9)))
        if byte_at(data, at) != 0xCB or not np.isfinite(value):
            return DECLINED
        if column != NONE:
            rows[message, column] = value
            filled += 1
        at += 9
    return filled


@scanner
def read_msgpack(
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
        kind, count, after = scan_token(data, start, end)
        is_plain = kind == ARRAY and count == plan.nodes[ROOT, LENGTH] and end - after == 9 * count
        if (
            is_plain
            and labels.shape[1] == 0
            and _read_doubles(plan, data, after, count, message, rows) == rows.shape[1]
        ):
            outcomes[message] = READ
            continue
        if has_pattern:
            filled = _read_by_pattern(plan, data, start, end, stack, message, rows, labels)
            if filled != DECLINED:
                outcomes[message] = READ if filled == rows.shape[1] else PARTIAL
                continue
            forget_labels(message, labels)
        if kind == ARRAY and count > 0 and ARRAY <= scan_token(data, after, end)[0] <= MAP:
            outcomes[message] = BATCH
        else:
            filled, has_pattern = _read_row(plan, data, start, end, stack, message, rows, labels)
            outcomes[message] = outcome_of(plan, filled, message, rows, labels)
            has_pattern &= outcomes[message] == READ
