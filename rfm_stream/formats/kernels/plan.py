"""A layout as arrays that a kernel can follow.

Each wanted name, and each dotted prefix of one, is a node. A field is found by its parent's node
and its own name, and an array's item by its index. `a.b` may be one field or two, so a node is
entered under every ancestor.

Most messages differ from the one before in their values alone. So the bytes between the values of
the last whole one are its pattern, and a message that repeats them needs no name looked up.

A cell in which a kernel finds no number is odd: a NaN whose spare bits say where its bytes are, or
that it is absent. No NaN of the input is ever stored, and no odd cell reaches a block.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.names import UNKNOWN, VALUE, Names, find_slot
from rfm_stream.formats.kernels.words import (
    DECLINED,
    byte_at,
    double_of_bits,
    integer,
    is_repeat,
    scanner,
    step,
)
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import folded, prefixes

# What became of a message. One that is partial has odd cells.
UNREAD, BATCH, READ, PARTIAL = range(4)

# The columns of a node. SEEN is the last message that had it; a second visit is declined.
# A vector that IS_FREE may have any length. A column with a SCALE is a decimal in base64.
COLUMN, MARK, LABEL, LENGTH, FIRST_ITEM, SEEN, IS_FREE, SCALE = range(8)
ROOT, IGNORED, UNUSUAL = range(3)
NONE = -1
NO_MARK = 256  # equal to no byte, so that only whole numbers are read
_MARKS = {"": ord("."), ".": ord("."), ",": ord(",")}

# Within these, no limit of the library path can be passed.
MAX_DEPTH = 8
MAX_NAME = 100
MAX_ITEMS = 200_000

_IS_WARY = FIRST_ITEM  # of the node IGNORED, whose SEEN is the last message with a near name
NO_SCALE = 2**31
_QUIET_NAN = 0x7FF8 << 48
_SIZE_BITS = 8
LONGEST_ODD = 2**_SIZE_BITS - 1  # bytes; one of this size may have been cut
_NEAR_SIZE = 4096
_PATTERN_VALUES = 2000


class ScanPlan(NamedTuple):
    nodes: Ints
    items: Ints  # the nodes of arrays' items
    slots: Ints
    text: Bytes
    is_near: Bytes  # by a hash that ignores case and spaces: whether a wanted name has it


Spell = Callable[[str], list[str]]


def new_stack() -> Ints:
    """The open containers, and after them the last whole message's pattern."""
    return np.zeros((MAX_DEPTH + _PATTERN_VALUES + 1, 4), dtype=np.int64)


def make_plan(
    layout: Layout,
    labels: Sequence[str],
    spellings: Spell | None,
    scales: Sequence[tuple[str, int]],
) -> ScanPlan:
    wanted = [*layout.columns, *labels]
    paths = dict.fromkeys(prefix for name in wanted for prefix in prefixes(name))
    ids = {path: node for node, path in enumerate(paths, UNUSUAL + 1)}
    nodes = np.tile([NONE, 0, NONE, NONE, 0, NONE, False, NO_SCALE], (len(ids) + UNUSUAL + 1, 1))
    for column, name in enumerate(layout.columns):
        mark = layout.decimals[column] if layout.decimals else ""
        nodes[ids[name], [COLUMN, MARK]] = column, _MARKS.get(mark, NO_MARK)
    for slot, name in enumerate(labels):
        nodes[ids[name], LABEL] = 2 * slot
    for name, scale in scales:
        nodes[ids[name], SCALE] = scale

    items = [ids.get(place, IGNORED) for place in layout.places]
    nodes[ROOT, LENGTH] = len(items) or NONE
    for name, length in (_highest_items(ids) | layout.lengths).items():
        if name in ids:
            is_free = name not in layout.lengths
            nodes[ids[name], [LENGTH, FIRST_ITEM, IS_FREE]] = length, len(items), is_free
            items += [ids.get(f"{name}.{index}", IGNORED) for index in range(length)]

    names, is_near = Names(), np.zeros(_NEAR_SIZE, dtype=np.uint8)
    if spellings is not None:
        names.add(_fields(ids, layout, wanted, spellings))
        ends = {path[len(start) + 1 :] for path in ids for start in prefixes(path)[:-1]}
        for name in {*ids, *ends, "payload"}:  # an envelope's fields are not absent, but inside
            raw = np.frombuffer(bytearray(folded(name).encode(errors="replace")), dtype=np.uint8)
            is_near[_loose_hash(raw, 0, len(raw)) % _NEAR_SIZE] = True
    return ScanPlan(nodes, np.array(items, dtype=np.int64), names.slots, names.text, is_near)


def _highest_items(paths: Iterable[str]) -> dict[str, int]:
    """How far each field must be followed, if it turns out to be a vector."""
    lengths: dict[str, int] = {}
    for parent, _, index in (path.rpartition(".") for path in paths):
        if index.isdecimal() and len(index) < 7:
            lengths[parent] = max(lengths.get(parent, 0), int(index) + 1)
    return lengths


def odd_spans(cells: Floats) -> Ints:
    """The start and end of each odd cell's bytes. The start of an absent one is negative."""
    bits = cells.view(np.int64) - _QUIET_NAN
    starts = (bits >> _SIZE_BITS) - 1
    return np.column_stack([starts, starts + (bits & LONGEST_ODD)])


def _fields(
    ids: dict[str, int], layout: Layout, wanted: list[str], spellings: Spell
) -> dict[tuple[int, bytes], int]:
    fields = {}
    for path, node in ids.items():
        for parent in [*reversed(prefixes(path)[:-1]), None]:
            if parent in layout.lengths:
                node = UNUSUAL  # an item spelt as a field would escape its vector's length check
            scope, name = (ROOT, path) if parent is None else (ids[parent], path[len(parent) + 1 :])
            for spelt in spellings(name):
                fields[scope, spelt.encode(errors="surrogatepass")] = node
    if "payload" in ids or all(name.partition(".")[0] == "schema" for name in wanted):
        fields[ROOT, b"schema"] = UNUSUAL  # it may be a Kafka Connect envelope
    return fields


@scanner
def _loose_hash(data: Bytes, start: int, end: int) -> int:
    """Negative unless the name is ASCII, the only kind whose folded form is plain to see."""
    mixed = 0
    for at in range(start, end):
        byte = byte_at(data, at)
        if byte >= 0x80:
            return NONE
        if byte > 32:
            mixed = (31 * mixed + (byte | 0x20)) & 0xFFFFFF
    return mixed


@step
def field_node(plan: ScanPlan, parent: int, data: Bytes, start: int, end: int, message: int) -> int:
    """Notes a name that may be a wanted one in another spelling, once a field has been absent."""
    if end - start > MAX_NAME:
        return UNUSUAL
    if parent == IGNORED:
        return IGNORED
    node = plan.slots[find_slot(plan.slots, plan.text, parent, data, start, end), VALUE]
    if node != UNKNOWN:
        return node
    if plan.nodes[IGNORED, _IS_WARY]:
        mixed = _loose_hash(data, start, end)
        if mixed < 0 or plan.is_near[mixed & (_NEAR_SIZE - 1)]:
            plan.nodes[IGNORED, SEEN] = message
    return IGNORED


@step
def item_node(plan: ScanPlan, parent: int, index: int) -> int:
    if parent == IGNORED:
        return IGNORED
    if index >= plan.nodes[parent, LENGTH]:
        return IGNORED if plan.nodes[parent, IS_FREE] else UNUSUAL
    return plan.items[plan.nodes[parent, FIRST_ITEM] + index]


@step
def fits_length(plan: ScanPlan, node: int, length: int) -> bool:
    return node == IGNORED or length == plan.nodes[node, LENGTH] or plan.nodes[node, IS_FREE] != 0


@step
def put_cell(value: float, start: int, end: int, message: int, column: int, rows: Floats) -> int:
    """1 for a number, and 0 for an odd cell, whose bytes are from `start` to `end`."""
    if np.isfinite(value):
        rows[message, column] = value
        return 1
    place = (start + 1) << _SIZE_BITS | min(end - start, LONGEST_ODD)
    rows[message, column] = double_of_bits(np.uint64(_QUIET_NAN | place))
    return 0


@step
def note_value(stack: Ints, count: int, after_last: int, start: int, node: int) -> int:
    """Add to the pattern the bytes before a value, or with the node ROOT, those after the last."""
    if MAX_DEPTH + count < len(stack):
        entry = MAX_DEPTH + count
        stack[entry, 0], stack[entry, 1], stack[entry, 2] = after_last, start - after_last, node
    return count + 1


@step
def pattern_end(stack: Ints, count: int, after_last: int, end: int) -> bool:
    """Whether the pattern is whole, and that of more than a bare value."""
    return (
        note_value(stack, count, after_last, end, integer(ROOT)) <= len(stack) - MAX_DEPTH
        and count > 0
    )


@step
def skip_known(stack: Ints, entry: int, data: Bytes, at: int, end: int) -> int:
    """Past the bytes before a value, if they are those of the pattern."""
    known, size = stack[entry, 0], stack[entry, 1]
    return at + size if at + size <= end and is_repeat(data, at, known, size) else DECLINED


@step
def note_label(plan: ScanPlan, node: int, start: int, end: int, message: int, labels: Ints) -> None:
    slot = plan.nodes[node, LABEL]
    if slot != NONE:
        labels[message, slot], labels[message, slot + 1] = start, end


@step
def forget_labels(message: int, labels: Ints) -> None:
    for slot in range(labels.shape[1]):
        labels[message, slot] = NONE


@step
def outcome_of(plan: ScanPlan, filled: int, message: int, rows: Floats, labels: Ints) -> int:
    """Of a record with names, in which so many columns held numbers."""
    is_whole = filled == rows.shape[1]
    for slot in range(0, labels.shape[1], 2):
        is_whole &= labels[message, slot] >= 0
    if is_whole or filled == DECLINED:
        return READ if is_whole else UNREAD
    return _mark_absent(plan, message, rows)


@scanner
def _mark_absent(plan: ScanPlan, message: int, rows: Floats) -> int:
    is_sure = plan.nodes[IGNORED, _IS_WARY] != 0 and plan.nodes[IGNORED, SEEN] != message
    outcome = PARTIAL
    for node in range(UNUSUAL + 1, len(plan.nodes)):
        column = plan.nodes[node, COLUMN]
        if plan.nodes[node, SEEN] != message and (
            column != NONE or plan.nodes[node, LABEL] != NONE
        ):
            plan.nodes[IGNORED, _IS_WARY] = True  # from now on, other spellings are looked for
            outcome = outcome if is_sure else UNREAD
            if column != NONE:
                rows[message, column] = double_of_bits(np.uint64(_QUIET_NAN))
    return outcome


@step
def visit(plan: ScanPlan, node: int, message: int) -> bool:
    """Whether the kernel may go on. A repeated name is left to the library."""
    if node == IGNORED:
        return True
    is_new = plan.nodes[node, SEEN] != message
    plan.nodes[node, SEEN] = message
    return is_new and node != UNUSUAL


@step
def may_open(plan: ScanPlan, node: int, is_array: bool) -> bool:
    if node == IGNORED:
        return True
    if plan.nodes[node, COLUMN] != NONE or plan.nodes[node, LABEL] != NONE:
        return False
    is_either = node == ROOT or plan.nodes[node, IS_FREE] != 0
    return is_either or is_array == (plan.nodes[node, LENGTH] != NONE)


@step
def bare_node(plan: ScanPlan) -> int:
    """A bare number is an array of one."""
    return plan.items[0] if plan.nodes[ROOT, LENGTH] == 1 else UNUSUAL
