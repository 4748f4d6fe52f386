"""Turns a key's rows into the bytes that are stored of them, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.shaping.key_rows import KeyRows


class _StoredRows(NamedTuple):
    """The fields of `KeyRows` as a msgpack array, with each NumPy array as its bytes."""

    key: str
    columns: tuple[str, ...]
    kinds: tuple[str, ...]
    every: int
    times: memoryview
    values: memoryview
    positions: memoryview


def dump_rows(rows: KeyRows) -> bytes:
    stored = _StoredRows(
        rows.key,
        rows.columns,
        rows.kinds,
        rows.every,
        np.ascontiguousarray(rows.times).data,
        np.ascontiguousarray(rows.values).data,
        np.ascontiguousarray(rows.positions).data,
    )
    return msgspec.msgpack.encode(stored)


def load_rows(data: bytes) -> KeyRows:
    stored = msgspec.msgpack.decode(data, type=_StoredRows)
    times = np.frombuffer(stored.times, "<i8").copy()
    values = np.frombuffer(stored.values, "<f8").reshape(len(times), -1).copy()
    positions = np.frombuffer(stored.positions, "<i8").copy()
    return KeyRows(stored.key, stored.columns, stored.kinds, stored.every, times, values, positions)


class _Group(msgspec.Struct):
    """One entry of the log of `watch`: the rows that a group's keys had at one checkpoint."""

    rows: list[msgspec.Raw]
    format: int = 1


def dump_group(all_rows: Sequence[KeyRows]) -> bytes:
    return msgspec.msgpack.encode(_Group([msgspec.Raw(dump_rows(rows)) for rows in all_rows]))


def load_group(data: bytes) -> list[KeyRows]:
    return [load_rows(bytes(rows)) for rows in msgspec.msgpack.decode(data, type=_Group).rows]
