"""Flagged rows to messages, in bulk: in an incident a large share of all rows is flagged."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np
import orjson

from rfm_stream.arrays import Bytes, Flags, Floats, Ints
from rfm_stream.formats.kernels.words import byte_at, copy_bytes, integer, scanner, step
from rfm_stream.formats.output.bad_cells import NO_CELLS, NamedCells
from rfm_stream.formats.output.encoding import MessageBatch, encode
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Scorer
from rfm_stream.scoring.cells import CellScorer

OUTLIER_FORMAT = 1
MOST_COLUMNS = 3
_LEAST_OF_LARGEST_SHARE = 0.25
_JOINTS = b',"distance": ,"columns":[ ],"cells":[ {"name": ,"value": ,"expected": } ]}'.split()
_DISTANCE, _COLUMNS, _CELLS, _NAME, _VALUE, _EXPECTED, _CELL_END, _END, _NAMES = range(9)
_COMMA, _NEWLINE = ord(","), ord("\n")


class OutlierEncoder:
    def __init__(self, names: Sequence[str], form: str, source: str | None = None) -> None:
        """`source` is for a job that reads several, whose positions would else be mistaken."""
        self._origin = {} if source is None else {"source": source}
        self._names = names
        self._form = form
        self._quoted = [msgspec.json.encode(name) for name in names]
        self._joints = _bytes(b"".join([*_JOINTS, *self._quoted]))
        self._joint_ends = np.cumsum([0, *map(len, (*_JOINTS, *self._quoted))], dtype=np.int64)
        self._longest_name = max(map(len, self._quoted)) + 1

    def flag(
        self,
        scorer: Scorer,
        threshold: float,
        rows: Floats,
        message_key: bytes,
        *,
        positions: Ints,
        time_of: Callable[[int], str] | None = None,
        watch: Callable[[Scorer, Floats, Flags], None] | None = None,
        **origin: Any,
    ) -> MessageBatch | None:
        """The outliers among these rows, if any. `origin` is key, partition and sequence."""
        distances = scorer.measure(rows).distance
        beyond = distances > threshold
        if watch:
            watch(scorer, rows, beyond)
        if not len(flagged := np.flatnonzero(beyond)):
            return None
        outliers = rows.take(flagged, axis=0)
        shares = scorer.shares(outliers)
        return self.encode(
            message_key,
            positions=positions.take(flagged),
            distances=distances.take(flagged),
            shares=shares,
            cells=NamedCells.of(scorer, outliers, shares)
            if isinstance(scorer, CellScorer)
            else None,
            times=None if time_of is None else [time_of(at) for at in flagged.tolist()],
            **origin,
        )

    def encode(
        self,
        message_key: bytes,
        *,
        key: str | None,
        partition: int,
        sequence: int,
        positions: Ints,
        distances: Floats,
        shares: Floats,
        cells: NamedCells | None = None,
        times: list[str] | None = None,
    ) -> MessageBatch:
        head: dict[str, object]
        head = {"format": OUTLIER_FORMAT, "key": key, "partition": partition, "sequence": sequence}
        head |= self._origin
        columns = np.full((len(shares), MOST_COLUMNS), -1, dtype=np.int64)
        rank_columns(shares, columns)
        if self._form != "json" or times:
            names = ([self._names[at] for at in row if at >= 0] for row in columns.tolist())
            documents = [
                head | {"position": position, "distance": distance, "columns": named}
                for position, distance, named in zip(
                    positions.tolist(), distances.tolist(), names, strict=True
                )
            ]
            for name, values in (
                ("time", times),
                ("cells", cells and cells.documents(self._names)),
            ):
                for document, value in zip(documents, values or (), strict=False):
                    document[name] = value
            return encode(documents, self._form, message_key)
        opening = _bytes(msgspec.json.encode(head)[:-1] + b',"position":')
        # The library writes the numbers; the kernel only deals them out.
        cells = cells or NO_CELLS
        places, lengths = _json_array(positions), _json_array(distances)
        numbers = places, lengths, _json_array(cells.values), _json_array(cells.expected)
        room = sum(map(len, numbers)) + len(cells.columns) * (32 + self._longest_name)
        room += len(columns) * (len(opening) + 64 + MOST_COLUMNS * self._longest_name)
        text, ends = np.empty(room, np.uint8), np.empty(len(columns), np.int64)
        texts = opening, self._joints, self._joint_ends
        _write_lines(*texts, *numbers, columns, cells.counts, cells.columns, text, ends)
        return MessageBatch(message_key, text[: ends[-1]].tobytes(), ends, lines=True)


def _json_array(values: Ints | Floats) -> Bytes:
    """orjson, unlike msgspec, needs no Python object for each value."""
    return _bytes(orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY))


def _bytes(data: bytes) -> Bytes:
    return np.frombuffer(bytearray(data), np.uint8)


@kernel
def rank_columns(shares: Floats, ranked: Ints) -> None:
    """The columns with the largest shares, largest first. Places left over keep their -1."""
    for row in range(len(shares)):
        least = 0.0
        for place in range(MOST_COLUMNS):
            best, largest = -1, least
            for column in range(shares.shape[1]):
                share = shares[row, column]
                for earlier in range(place):
                    share = 0.0 if ranked[row, earlier] == column else share
                best = column if share > largest else best
                largest = max(share, largest)
            if best < 0:
                break
            ranked[row, place] = best
            least = largest * _LEAST_OF_LARGEST_SHARE if place == 0 else least


@step
def _copy_number(numbers: Bytes, start: int, text: Bytes, at: int) -> tuple[int, int]:
    """Out of a JSON array. Returns where the next number starts, and where the copy ends."""
    end = start
    while end < len(numbers) - 1 and byte_at(numbers, end) != _COMMA:
        end += 1
    return end + 1, copy_bytes(numbers, start, end, text, at)


@step
def _copy_joint(joints: Bytes, ends: Ints, which: int, text: Bytes, at: int) -> int:
    return copy_bytes(joints, ends[which], ends[which + 1], text, at)


@scanner
def _write_lines(
    opening: Bytes,
    joints: Bytes,
    edges: Ints,
    positions: Bytes,
    distances: Bytes,
    values: Bytes,
    expected: Bytes,
    columns: Ints,
    cell_counts: Ints,
    cell_columns: Ints,
    text: Bytes,
    ends: Ints,
) -> None:
    """The numbers are in JSON arrays. `joints` holds `_JOINTS`, and then each column's name."""
    at = cell = integer(0)
    position = distance = value = prediction = integer(1)
    for row in range(len(columns)):
        at = copy_bytes(opening, 0, len(opening), text, at)
        position, at = _copy_number(positions, position, text, at)
        at = _copy_joint(joints, edges, integer(_DISTANCE), text, at)
        distance, at = _copy_number(distances, distance, text, at)
        at = _copy_joint(joints, edges, integer(_COLUMNS), text, at)
        for place in range(MOST_COLUMNS):
            if columns[row, place] >= 0:
                text[at] = _COMMA
                at += place > 0
                at = _copy_joint(joints, edges, _NAMES + columns[row, place], text, at)
        if len(cell_counts):
            at = _copy_joint(joints, edges, integer(_CELLS), text, at)
            for place in range(cell_counts[row]):
                text[at] = _COMMA
                at = _copy_joint(joints, edges, integer(_NAME), text, at + (place > 0))
                at = _copy_joint(joints, edges, _NAMES + cell_columns[cell], text, at)
                at = _copy_joint(joints, edges, integer(_VALUE), text, at)
                value, at = _copy_number(values, value, text, at)
                at = _copy_joint(joints, edges, integer(_EXPECTED), text, at)
                prediction, at = _copy_number(expected, prediction, text, at)
                at, cell = _copy_joint(joints, edges, integer(_CELL_END), text, at), cell + 1
        at = _copy_joint(joints, edges, integer(_END), text, at)
        text[at] = _NEWLINE
        at += 1
        ends[row] = at
