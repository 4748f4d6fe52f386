"""A layout as arrays that a kernel can follow.

Each wanted name, and each dotted prefix of one, is a node. A field is found by its parent's node
and its own name, and an array's item by its index. `a.b` may be one field or two, so a node is
entered under every ancestor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels.names import UNKNOWN, VALUE, Names, find_slot
from rfm_stream.formats.kernels.words import step
from rfm_stream.formats.options import Layout

# What became of a message.
UNREAD, READ, BATCH = range(3)

# The columns of a node. SEEN is the last message that had it; a second visit is declined.
COLUMN, MARK, IS_KEY, LENGTH, FIRST_ITEM, SEEN = range(6)
ROOT, IGNORED, UNUSUAL = range(3)
NONE = -1
NO_MARK = 256  # equal to no byte, so that only whole numbers are read
_MARKS = {"": ord("."), ".": ord("."), ",": ord(",")}

# Within these, no limit of the library path can be passed.
MAX_DEPTH = 8
MAX_NAME = 100
MAX_ITEMS = 200_000


class ScanPlan(NamedTuple):
    nodes: Ints
    items: Ints  # the nodes of arrays' items
    slots: Ints
    text: Bytes


Spell = Callable[[str], list[str]]


def new_stack() -> Ints:
    return np.zeros((MAX_DEPTH, 3), dtype=np.int64)


def make_plan(layout: Layout, key: str | None, spellings: Spell | None) -> ScanPlan:
    wanted = [*layout.columns, *([] if key is None else [key])]
    paths = dict.fromkeys(prefix for name in wanted for prefix in _prefixes(name))
    ids = {path: node for node, path in enumerate(paths, UNUSUAL + 1)}
    nodes = np.tile([NONE, 0, False, NONE, 0, NONE], (len(ids) + UNUSUAL + 1, 1))
    for column, name in enumerate(layout.columns):
        mark = layout.decimals[column] if layout.decimals else ""
        nodes[ids[name], [COLUMN, MARK]] = column, _MARKS.get(mark, NO_MARK)
    if key is not None:
        nodes[ids[key], IS_KEY] = True

    items = [ids.get(place, IGNORED) for place in layout.places]
    nodes[ROOT, LENGTH] = len(items) or NONE
    for name, length in layout.lengths.items():
        if name in ids:
            nodes[ids[name], [LENGTH, FIRST_ITEM]] = length, len(items)
            items += [ids.get(f"{name}.{index}", IGNORED) for index in range(length)]

    names = Names()
    if spellings is not None:
        names.add(_fields(ids, layout, wanted, spellings))
    return ScanPlan(nodes, np.array(items, dtype=np.int64), names.slots, names.text)


def _prefixes(name: str) -> list[str]:
    return [name[:at] for at, sign in enumerate(name + ".") if sign == "."]


def _fields(
    ids: dict[str, int], layout: Layout, wanted: list[str], spellings: Spell
) -> dict[tuple[int, bytes], int]:
    fields = {}
    for path, node in ids.items():
        for parent in [*reversed(_prefixes(path)[:-1]), None]:
            if parent in layout.lengths:
                node = UNUSUAL  # an item spelt as a field would escape its vector's length check
            scope, name = (ROOT, path) if parent is None else (ids[parent], path[len(parent) + 1 :])
            for spelt in spellings(name):
                fields[scope, spelt.encode(errors="surrogatepass")] = node
    if all(name.partition(".")[0] in ("schema", "payload") for name in wanted):
        fields[ROOT, b"schema"] = UNUSUAL  # it may be a Kafka Connect envelope
    return fields


@step
def field_node(plan: ScanPlan, parent: int, data: Bytes, start: int, end: int) -> int:
    if end - start > MAX_NAME:
        return UNUSUAL
    if parent == IGNORED:
        return IGNORED
    node = plan.slots[find_slot(plan.slots, plan.text, parent, data, start, end), VALUE]
    return IGNORED if node == UNKNOWN else node


@step
def item_node(plan: ScanPlan, parent: int, index: int) -> int:
    if parent == IGNORED:
        return IGNORED
    if index >= plan.nodes[parent, LENGTH]:
        return UNUSUAL
    return plan.items[plan.nodes[parent, FIRST_ITEM] + index]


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
    if plan.nodes[node, COLUMN] != NONE or plan.nodes[node, IS_KEY]:
        return False
    return node == ROOT or is_array == (plan.nodes[node, LENGTH] != NONE)


@step
def bare_node(plan: ScanPlan) -> int:
    """A bare number is an array of one."""
    return plan.items[0] if plan.nodes[ROOT, LENGTH] == 1 else UNUSUAL
