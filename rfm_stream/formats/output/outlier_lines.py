"""Writes outliers as JSON lines without a Python object for each.

orjson writes each kind of number as one JSON array. A kernel then deals those texts out to the
lines, between the constant pieces that join them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import orjson

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels.words import byte_at, copy_bytes, integer, scanner, step
from rfm_stream.formats.output.bad_cells import NamedCells

_JOINTS = (
    b',"distance":',
    b',"columns":[',
    b'],"cells":[',
    b'{"name":',
    b',"value":',
    b',"expected":',
    b"}",
    b"]}",
)
# The index of each joint. The columns' quoted names follow them as further pieces.
_DISTANCE, _COLUMNS, _CELLS, _NAME, _VALUE, _EXPECTED, _CELL_END, _END, _NAMES = range(9)
_LINE_JOINT_BYTES = 64  # at most, in a line
_CELL_JOINT_BYTES = 32  # and for each of its cells
_COMMA = ord(",")
_NEWLINE = ord("\n")


class _Pieces(NamedTuple):
    """Texts back to back. Piece `i` lies between `edges[i]` and `edges[i + 1]`."""

    text: Bytes
    edges: Ints


class _Numbers(NamedTuple):
    """Each is the text of a JSON array."""

    positions: Bytes
    distances: Bytes
    values: Bytes
    expected: Bytes


class _Named(NamedTuple):
    """The columns that the lines name."""

    columns: Ints  # a row for each line, padded with -1
    cell_counts: Ints  # by line; empty if the lines have no cells
    cell_columns: Ints


class OutlierLines:
    def __init__(self, names: Sequence[str]) -> None:
        quoted_names = [msgspec.json.encode(name) for name in names]
        pieces = [*_JOINTS, *quoted_names]
        edges = np.cumsum([0, *map(len, pieces)], dtype=np.int64)
        self._pieces = _Pieces(_bytes(b"".join(pieces)), edges)
        self._longest_name = max(map(len, quoted_names)) + 1  # with a comma

    def write(
        self,
        head: Mapping[str, object],
        positions: Ints,
        distances: Floats,
        columns: Ints,
        cells: NamedCells,
    ) -> tuple[bytes, Ints]:
        """Return the lines, and where each ends. All start with the fields of `head`."""
        opening = _bytes(msgspec.json.encode(head).removesuffix(b"}") + b',"position":')
        numbers = _Numbers(
            positions=_json_array(positions),
            distances=_json_array(distances),
            values=_json_array(cells.values),
            expected=_json_array(cells.expected),
        )
        named = _Named(columns, cells.counts, cells.columns)

        room = sum(map(len, numbers))
        room += len(columns) * (len(opening) + _LINE_JOINT_BYTES)
        room += columns.size * self._longest_name
        room += len(cells.columns) * (_CELL_JOINT_BYTES + self._longest_name)

        text = np.empty(room, np.uint8)
        ends = np.empty(len(columns), np.int64)
        _write_lines(opening, self._pieces, numbers, named, text, ends)
        return text[: ends[-1]].tobytes(), ends


def _json_array(values: Ints | Floats) -> Bytes:
    """orjson, unlike msgspec, needs no Python object for each value."""
    return _bytes(orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY))


def _bytes(data: bytes) -> Bytes:
    """The array is writable, as a kernel's other arrays are, so that it is compiled once."""
    return np.frombuffer(bytearray(data), np.uint8)


@step
def _copy_number(numbers: Bytes, start: int, text: Bytes, at: int) -> tuple[int, int]:
    """Copy a number out of a JSON array. Returns where the next starts, and where the copy ends."""
    end = start
    while end < len(numbers) - 1 and byte_at(numbers, end) != _COMMA:
        end += 1
    return end + 1, copy_bytes(numbers, start, end, text, at)


@step
def _copy_piece(pieces: _Pieces, index: int, text: Bytes, at: int) -> int:
    return copy_bytes(pieces.text, pieces.edges[index], pieces.edges[index + 1], text, at)


@scanner
def _write_lines(
    opening: Bytes, pieces: _Pieces, numbers: _Numbers, named: _Named, text: Bytes, ends: Ints
) -> None:
    at = integer(0)
    cell = integer(0)
    # Where the next number of each array starts: at first, after its bracket.
    next_position = integer(1)
    next_distance = integer(1)
    next_value = integer(1)
    next_expected = integer(1)

    for row in range(len(ends)):
        at = copy_bytes(opening, 0, len(opening), text, at)
        next_position, at = _copy_number(numbers.positions, next_position, text, at)
        at = _copy_piece(pieces, integer(_DISTANCE), text, at)
        next_distance, at = _copy_number(numbers.distances, next_distance, text, at)

        at = _copy_piece(pieces, integer(_COLUMNS), text, at)
        for place in range(named.columns.shape[1]):
            column = named.columns[row, place]
            if column < 0:
                break
            if place > 0:
                text[at] = _COMMA
                at += 1
            at = _copy_piece(pieces, _NAMES + column, text, at)

        if len(named.cell_counts):
            at = _copy_piece(pieces, integer(_CELLS), text, at)
            for place in range(named.cell_counts[row]):
                if place > 0:
                    text[at] = _COMMA
                    at += 1
                at = _copy_piece(pieces, integer(_NAME), text, at)
                at = _copy_piece(pieces, _NAMES + named.cell_columns[cell], text, at)
                at = _copy_piece(pieces, integer(_VALUE), text, at)
                next_value, at = _copy_number(numbers.values, next_value, text, at)
                at = _copy_piece(pieces, integer(_EXPECTED), text, at)
                next_expected, at = _copy_number(numbers.expected, next_expected, text, at)
                at = _copy_piece(pieces, integer(_CELL_END), text, at)
                cell += 1

        at = _copy_piece(pieces, integer(_END), text, at)
        text[at] = _NEWLINE
        at += 1
        ends[row] = at
