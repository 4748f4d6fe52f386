"""Make samples of a table's typed columns, such as Parquet's or a data frame's.

Plain tables are read with NumPy, a column at a time. A row that is out of the ordinary, and every
row of a table that is, is read as a record by the reference path.
"""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import SECOND, Rejection
from rfm_stream.formats.samples.gathering import Gathering
from rfm_stream.reasons import Refused
from rfm_stream.shaping.records.roles import Roles
from rfm_stream.shaping.records.series_table import LEFT_OUT
from rfm_stream.shaping.records.shaper import Shaper
from rfm_stream.shaping.records.unfolding import JSON_STARTS, Row
from rfm_stream.shaping.times import EARLIEST, LATEST

Columns = Mapping[str, NDArray[Any]]

# NumPy's letters for kinds of array.
_NUMBER_KINDS = "fiu"
_TIME_KINDS = "Mm"
_TEXT_OR_OBJECT_KINDS = "OUST"


class _Table(NamedTuple):
    arrays: list[NDArray[Any]]  # one for each column
    positions: Ints  # one for each row


class _AlikeRows(NamedTuple):
    """The rows that have one key and one name, and for which --where says the same."""

    rows: list[int] | slice
    cells: list[Any]  # those that they share, by place; None elsewhere


def read_table(
    shaper: Shaper, columns: Columns, first_position: int, missing: Floats, into: Gathering
) -> None:
    """Gather a table's samples. `missing` are the numbers that stand for no value."""
    arrays = [_in_microseconds(array) for array in columns.values()]
    size = len(arrays[0]) if arrays else 0
    table = _Table(arrays, np.arange(first_position, first_position + size))

    left = np.arange(size)
    if size and shaper.shape.producer == "records" and all(map(_is_flat, arrays)):
        roles = shaper.roles(Row(dict.fromkeys(columns)))
        if _has_plain_values(roles, table):
            left = np.flatnonzero(_read_in_bulk(shaper, roles, table, missing, into))
    if not len(left):
        return

    rows = zip(*(array[left].tolist() for array in arrays), strict=True)
    for position, cells in zip(table.positions[left].tolist(), rows, strict=True):
        record = {name: _as_python(cell) for name, cell in zip(columns, cells, strict=True)}
        try:
            into.add_record(position, shaper.samples(record, position))
        except Refused as refusal:
            raw = json.dumps(record, default=str).encode()
            into.rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))


def _in_microseconds(array: NDArray[Any]) -> NDArray[Any]:
    """In a finer unit, `tolist` would turn times into integers."""
    if array.dtype.kind in _TIME_KINDS:
        return array.astype(f"{array.dtype.kind}8[us]")
    return array


def _as_python(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell


def _is_flat(array: NDArray[Any]) -> bool:
    """Whether no cell of a column could unfold into several fields."""
    if array.ndim > 1 or array.dtype.kind not in _TEXT_OR_OBJECT_KINDS:
        return array.ndim == 1
    return not any(
        isinstance(cell, list | dict | bytes | np.ndarray | np.generic)
        or (isinstance(cell, str) and cell.startswith(JSON_STARTS))
        for cell in array.tolist()
    )


def _has_plain_values(roles: Roles, table: _Table) -> bool:
    """Whether there are values, and each is a column of numbers with no field for its quality."""
    return bool(roles.values) and all(
        table.arrays[value.place].dtype.kind in _NUMBER_KINDS and value.quality is None
        for value in roles.values
    )


def _read_in_bulk(
    shaper: Shaper, roles: Roles, table: _Table, missing: Floats, into: Gathering
) -> Flags:
    """Gather the samples of the ordinary rows. Returns, for each row, whether it is left."""
    values = np.array([table.arrays[value.place] for value in roles.values], np.float64).T.copy()
    times, is_left = _times(shaper, roles, table)
    is_sample = np.isfinite(values)
    is_sample[is_left] = False
    if len(missing):
        is_sample &= ~np.isin(values, missing)

    codes = np.full(values.shape, LEFT_OUT)
    for rows, cells in _alike_rows(roles, table):
        if shaper.is_chosen(roles, cells):
            try:
                codes[rows] = _series_codes(shaper, roles, cells, is_sample[rows])
            except Refused:
                is_left[rows] = True
    is_sample &= codes != LEFT_OUT

    if is_sample.all():  # the usual case, which needs no copies
        counts = np.full(len(times), values.shape[1])
        sample_codes = codes.ravel()
        sample_values = values.ravel()
    else:
        counts = is_sample.sum(axis=1)
        sample_codes = codes[is_sample]
        sample_values = values[is_sample]
    into.add_bulk(times.repeat(counts), sample_codes, sample_values, table.positions.repeat(counts))
    into.records += int(np.count_nonzero(counts))
    into.skipped += int(np.count_nonzero((counts == 0) & ~is_left))
    return is_left


def _series_codes(shaper: Shaper, roles: Roles, cells: list[Any], is_sample: Flags) -> Ints:
    """The series of each value of some alike rows. One that has no sample is not named yet."""
    group = shaper.group(roles, cells, "")
    codes = np.full(len(roles.values), LEFT_OUT)
    # `all` over the whole matrix is much quicker than `any` along its columns.
    used = range(len(codes)) if is_sample.all() else np.flatnonzero(is_sample.any(axis=0)).tolist()
    for at in used:
        code = group.codes[at]
        codes[at] = shaper.code(roles, group, at) if code is None else code
    return codes


def _alike_rows(roles: Roles, table: _Table) -> Iterator[_AlikeRows]:
    width = len(table.arrays)
    tested = [place for _, place in roles.conditions if place is not None]
    places = [place for place in (*roles.identity, *tested) if place < width]
    no_cells: list[Any] = [None] * (width + 1)  # the last is the message's key, which is absent
    if not places:
        yield _AlikeRows(slice(None), no_cells)
        return

    rows_by_shared: dict[tuple[Any, ...], list[int]] = {}
    columns = [table.arrays[place].tolist() for place in places]
    for row, shared in enumerate(zip(*columns, strict=True)):
        rows_by_shared.setdefault(shared, []).append(row)

    for shared, rows in rows_by_shared.items():
        cells = no_cells.copy()
        for place, cell in zip(places, shared, strict=True):
            cells[place] = cell
        yield _AlikeRows(rows, cells)


def _times(shaper: Shaper, roles: Roles, table: _Table) -> tuple[Ints, Flags]:
    """Each row's time, and whether it has none that can be used."""
    size = len(table.positions)
    is_bad = np.zeros(size, dtype=np.bool_)
    if not shaper.shape.time:
        return table.positions * SECOND, is_bad

    places = [place for _, parts in roles.times for place in parts]
    if len(places) == 1 and table.arrays[places[0]].dtype.kind == "M" and shaper.zone is UTC:
        times = table.arrays[places[0]].view(np.int64)
        return times, (times < EARLIEST) | (times > LATEST)

    times = np.zeros(size, dtype=np.int64)
    cells: list[Any] = [None] * len(table.arrays)
    columns = {place: table.arrays[place].tolist() for place in places}
    for row in range(size):
        for place, column in columns.items():
            cells[place] = column[row]
        try:
            times[row] = shaper.time(roles, cells, 0, None)
        except Refused:
            is_bad[row] = True
    return times, is_bad
