"""Typed columns to samples, in bulk. A row that is out of the ordinary is read as a record."""

import json
from collections.abc import Mapping
from datetime import UTC
from typing import Any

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


def read_table(
    shaper: Shaper, columns: Columns, first_position: int, missing: Floats, into: Gathering
) -> None:
    """`missing` are the numbers that stand for no value."""
    arrays = [_plain(each) for each in columns.values()]
    size = len(arrays[0]) if arrays else 0
    positions = np.arange(first_position, first_position + size)
    is_left = np.ones(size, dtype=np.bool_)
    if size and shaper.shape.producer == "records" and all(map(_is_flat, arrays)):
        roles = shaper.roles(Row(dict.fromkeys(columns)))
        is_left = _read_in_bulk(shaper, roles, arrays, positions, missing, into)
    left = np.flatnonzero(is_left)
    rows = zip(*(each[left].tolist() for each in arrays), strict=True) if len(left) else ()
    for position, cells in zip(positions[left].tolist(), rows, strict=True):
        record = {name: _listed(cell) for name, cell in zip(columns, cells, strict=True)}
        try:
            into.add_record(position, shaper.samples(record, position))
        except Refused as refusal:
            raw = json.dumps(record, default=str).encode()
            into.rejections.append(Rejection(position, refusal.reason, refusal.detail, raw))


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Only in this unit does a time become a Python object that is one."""
    return array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "Mm" else array


def _listed(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell


def _is_flat(array: NDArray[Any]) -> bool:
    if array.ndim > 1 or array.dtype.kind not in "OUST":
        return array.ndim == 1
    return not any(
        isinstance(cell, list | dict | bytes | np.ndarray | np.generic)
        or (isinstance(cell, str) and cell.startswith(JSON_STARTS))
        for cell in array.tolist()
    )


def _read_in_bulk(
    shaper: Shaper,
    roles: Roles,
    arrays: list[NDArray[Any]],
    positions: Ints,
    missing: Floats,
    into: Gathering,
) -> Flags:
    """Returns the rows that it has left."""
    is_simple = all(arrays[x.place].dtype.kind in "fiu" and x.quality is None for x in roles.values)
    if not roles.values or not is_simple:
        return np.ones(len(positions), dtype=np.bool_)
    values = np.array([arrays[each.place] for each in roles.values], np.float64).T.copy()
    times, is_left = _times(shaper, roles, arrays, positions)
    is_sample = np.isfinite(values)
    is_sample[is_left] = False
    if len(missing):
        is_sample &= ~np.isin(values, missing)
    codes = np.full(values.shape, LEFT_OUT)
    for rows, cells in _alike(roles, arrays):
        if shaper.is_chosen(roles, cells):
            try:
                group = shaper.group(roles, cells, "")
                own = np.full(values.shape[1], LEFT_OUT)
                is_used = is_sample[rows].all() or is_sample[rows].any(axis=0)
                for at in np.flatnonzero(np.broadcast_to(is_used, own.shape)).tolist():
                    known = group.codes[at]
                    own[at] = shaper.code(roles, group, at) if known is None else known
                codes[rows] = own
            except Refused:
                is_left[rows], is_sample[rows] = True, False
    is_sample &= codes != LEFT_OUT
    if is_sample.all():
        counts, found = np.full(len(times), values.shape[1]), (codes.ravel(), values.ravel())
    else:
        counts, found = is_sample.sum(axis=1), (codes[is_sample], values[is_sample])
    into.add_bulk(times.repeat(counts), *found, positions.repeat(counts))
    into.records += int(np.count_nonzero(counts))
    into.skipped += int(np.count_nonzero((counts == 0) & ~is_left))
    return is_left


def _alike(roles: Roles, arrays: list[NDArray[Any]]) -> list[tuple[Any, list[Any]]]:
    """The rows of each key and name, with the cells that they share."""
    tested = (place for _, place in roles.conditions if place is not None)
    places = [place for place in (*roles.identity, *tested) if place < len(arrays)]
    rows: dict[tuple[Any, ...], Any] = {} if places else {(): slice(None)}
    for at, texts in enumerate(zip(*(arrays[place].tolist() for place in places), strict=True)):
        rows.setdefault(texts, []).append(at)
    shared = (dict(zip(places, texts, strict=True)) for texts in rows)
    return [
        (own, [cells.get(place) for place in range(len(arrays) + 1)])
        for own, cells in zip(rows.values(), shared, strict=True)
    ]


def _times(
    shaper: Shaper, roles: Roles, arrays: list[NDArray[Any]], positions: Ints
) -> tuple[Ints, Flags]:
    """Each row's, and where there is none."""
    is_bad = np.zeros(len(positions), dtype=np.bool_)
    if not shaper.shape.time:
        return positions * SECOND, is_bad
    places = [place for _, parts in roles.times for place in parts]
    if len(places) == 1 and arrays[places[0]].dtype.kind == "M" and shaper.zone is UTC:
        times = arrays[places[0]].view(np.int64)
        return times, (times < EARLIEST) | (times > LATEST)
    times = np.zeros(len(positions), dtype=np.int64)
    cells: list[Any] = [None] * len(arrays)
    columns = {place: arrays[place].tolist() for place in places}
    for at in range(len(positions)):
        for place, column in columns.items():
            cells[place] = column[at]
        try:
            times[at] = shaper.time(roles, cells, 0, None)
        except Refused:
            is_bad[at] = True
    return times, is_bad
