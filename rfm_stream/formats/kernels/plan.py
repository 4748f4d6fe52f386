"""A layout as arrays that a kernel can follow: which field goes to which column or label.

Each wanted name, and each dotted prefix of one, is a *node*. A field is found by its parent's node
and its own name, and an array's item by its index. `a.b` may be one field or two, so a node is
entered under each of its ancestors. A *label* is a field that --key or --where looks at.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Ints
from rfm_stream.formats.kernels import RecordArray, record_type
from rfm_stream.formats.kernels.names import NameArrays, Names
from rfm_stream.formats.kernels.parsers.table import NONE
from rfm_stream.formats.kernels.words import byte_at, integer, scanner
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import folded, prefixes

# The first nodes have no name. A message with an UNUSUAL member is left to the library.
ROOT = integer(0)
IGNORED = integer(1)
UNUSUAL = integer(2)
FIRST_NAMED = 3

NO_SCALE = 2**31
_NO_MARK = 256  # equal to no byte, so that only whole numbers are read
_MARKS = {"": ord("."), ".": ord("."), ",": ord(",")}
_LOOSE_HASHES = 4096  # a power of two
_MOST_INDEX_DIGITS = 6

_NODE = record_type(
    column=np.int64,  # in the rows, or NONE
    label=np.int64,  # the column of its start in the labels' spans, or NONE
    mark=np.int64,  # the decimal mark of a number that comes as text
    scale=np.int64,  # of a decimal that comes in base64, or NO_SCALE
    length=np.int64,  # how many items it has in the plan's `items` if it is a vector, or NONE
    first_item=np.int64,
    seen_in=np.int64,  # the last message that had it
    has_any_length=np.bool_,  # the layout fixes no length for this vector
)

Spell = Callable[[str], list[str]]


class ScanPlan(NamedTuple):
    nodes: RecordArray
    items: Ints  # the nodes of arrays' items; those of the layout's places come first
    names: NameArrays  # from a parent's node and a name to a node
    is_near: Flags  # by `loose_hash`: whether a wanted name has that hash
    wanted: int  # how many nodes are a column or a label
    fewest_cells: int  # that a line of CSV must have


def make_plan(
    layout: Layout,
    labels: Sequence[str],
    spellings: Spell | None,
    scales: Sequence[tuple[str, int]],
) -> ScanPlan:
    wanted = [*layout.columns, *labels]
    node_of: dict[str, int] = {}
    for name in wanted:
        for path in prefixes(name):
            node_of.setdefault(path, FIRST_NAMED + len(node_of))

    nodes = _blank_nodes(FIRST_NAMED + len(node_of))
    marks = layout.decimals or [""] * len(layout.columns)
    column_nodes = [node_of[name] for name in layout.columns]
    nodes["column"][column_nodes] = range(len(column_nodes))
    nodes["mark"][column_nodes] = [_MARKS.get(mark, _NO_MARK) for mark in marks]
    for index, name in enumerate(labels):
        nodes["label"][node_of[name]] = 2 * index
    for name, scale in scales:
        nodes["scale"][node_of[name]] = scale
    items = _enter_vectors(nodes, node_of, layout)

    names = Names()
    is_near = np.zeros(_LOOSE_HASHES, dtype=np.bool_)
    if spellings is not None:
        names.add(_nodes_by_name(node_of, layout, wanted, spellings))
        is_near[_loose_hashes(node_of)] = True
    return ScanPlan(
        nodes, items, names.arrays, is_near, len(set(wanted)), _fewest_cells(layout, items)
    )


def _blank_nodes(count: int) -> RecordArray:
    nodes = np.zeros(count, _NODE)
    for field in ("column", "label", "length", "seen_in"):
        nodes[field] = NONE
    nodes["scale"] = NO_SCALE
    return nodes


def _enter_vectors(nodes: RecordArray, node_of: dict[str, int], layout: Layout) -> Ints:
    """Give the root and each vector its run of items, and return all the runs."""
    items = [node_of.get(place, IGNORED) for place in layout.places]
    if items:
        nodes["length"][ROOT] = len(items)
    for name, length in (_lengths_to_follow(node_of) | layout.lengths).items():
        if name in node_of:
            vector = nodes[node_of[name]]
            vector["length"] = length
            vector["first_item"] = len(items)
            vector["has_any_length"] = name not in layout.lengths
            items += [node_of.get(f"{name}.{index}", IGNORED) for index in range(length)]
    return np.array(items, dtype=np.int64)


def _lengths_to_follow(paths: Iterable[str]) -> dict[str, int]:
    """How far each field must be followed, if it turns out to be a vector."""
    lengths: dict[str, int] = {}
    for path in paths:
        parent, _, index = path.rpartition(".")
        if index.isdecimal() and len(index) <= _MOST_INDEX_DIGITS:
            lengths[parent] = max(lengths.get(parent, 0), int(index) + 1)
    return lengths


def _fewest_cells(layout: Layout, items: Ints) -> int:
    """A line may lack optional places at its end, but none that is wanted."""
    required = len(layout.places) - layout.optional_places
    wanted_places = np.flatnonzero(items[: len(layout.places)] != IGNORED)
    return max(required, int(wanted_places.max(initial=-1)) + 1)


def _nodes_by_name(
    node_of: dict[str, int], layout: Layout, wanted: list[str], spellings: Spell
) -> dict[tuple[int, bytes | None], int]:
    """The node of each name that is looked for, by its parent's node and its bytes."""
    by_name: dict[tuple[int, bytes | None], int] = {}

    def enter(parent: int, name: str, node: int) -> None:
        for spelt in spellings(name):
            by_name[parent, spelt.encode(errors="surrogatepass")] = node

    for path, node in node_of.items():
        for ancestor in reversed(prefixes(path)[:-1]):
            if ancestor in layout.lengths:
                node = UNUSUAL  # an item spelt as a field would escape its vector's length check
            enter(node_of[ancestor], path.removeprefix(f"{ancestor}."), node)
        enter(ROOT, path, node)

    if "payload" in node_of or all(name.partition(".")[0] == "schema" for name in wanted):
        by_name[ROOT, b"schema"] = UNUSUAL  # it may be a Kafka Connect envelope
    return by_name


def _loose_hashes(paths: Iterable[str]) -> list[int]:
    """Those of all the names under which a wanted field could hide."""
    names = {"payload"}  # an envelope's fields are not absent, but inside it
    for path in paths:
        names.add(path)
        names.update(path.removeprefix(f"{ancestor}.") for ancestor in prefixes(path)[:-1])

    hashes = []
    for name in names:
        raw = np.frombuffer(bytearray(folded(name).encode(errors="replace")), dtype=np.uint8)
        hashes.append(loose_hash(raw, 0, len(raw)))
    return [digest for digest in hashes if digest != NONE]


@scanner
def loose_hash(data: Bytes, start: int, end: int) -> int:
    """A small hash of a name that ignores letter case and spaces, as `folded` does.

    It is `NONE` unless the name is ASCII, the only kind whose folded form is plain to see.
    """
    digest = 0
    for at in range(start, end):
        byte = byte_at(data, at)
        if byte >= 0x80:
            return NONE
        if byte > 32:
            digest = (31 * digest + (byte | 0x20)) & (_LOOSE_HASHES - 1)
    return digest
