"""A key's rows as bytes."""

import msgspec
import numpy as np

from rfm_stream.shaping.ticks import KeyRows

_Plain = tuple[str, tuple[str, ...], tuple[str, ...], int, bytes, bytes, bytes]


def dump_rows(rows: KeyRows) -> bytes:
    arrays = rows.times, rows.values, rows.positions
    return msgspec.msgpack.encode(
        (*rows[:4], *(np.ascontiguousarray(each).data for each in arrays))
    )


def load_rows(data: bytes) -> KeyRows:
    key, columns, kinds, every, times, values, positions = msgspec.msgpack.decode(data, type=_Plain)
    when, origins = (np.frombuffer(each, "<i8").copy() for each in (times, positions))
    cells = np.frombuffer(values, "<f8").reshape(len(when), -1).copy()
    return KeyRows(key, columns, kinds, every, when, cells, origins)
