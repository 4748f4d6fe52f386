"""NumPy's .npy, a batch at a time. The first axis counts rows, and the others are flattened.

Pickled objects are never loaded.
"""

import math
from collections.abc import Iterator, Sequence
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.formats.codecs.base import Batch, Codec, rows_per_batch
from rfm_stream.formats.framing.feed import Feed, OpenFile
from rfm_stream.formats.options import Layout
from rfm_stream.formats.records import place_names
from rfm_stream.reasons import MAX_VALUES

_NUMERIC_KINDS = "iuf"


class _Matrix:
    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows.reshape(len(rows), -1)

    def __len__(self) -> int:
        return len(self._rows)

    def record(self, index: int) -> Any:
        row = self._rows[index]
        return (row.astype(np.float64) if row.dtype.kind == "f" else row).tolist()

    def matrix(self, layout: Layout) -> Floats:
        places = {name: at for at, name in enumerate(layout.places)}
        taken = self._rows.take([places.get(name, 0) for name in layout.columns], axis=1)
        rows = np.ascontiguousarray(taken, dtype=np.float64)
        rows[:, [name not in places for name in layout.columns]] = np.nan
        return rows

    def columns(self, is_utc: bool) -> dict[str, np.ndarray]:
        return dict(zip(place_names(self._rows.shape[1]), self._rows.T, strict=True))

    def keys(self, layout: Layout, name: str) -> tuple[Sequence[Any], Ints]:
        return _distinct(self._rows[:, layout.places.index(name)])


class _Structured:
    def __init__(self, rows: np.ndarray) -> None:
        self._length = len(rows)
        self._columns = dict(_leaves(rows, ""))

    def __len__(self) -> int:
        return self._length

    def record(self, index: int) -> Any:
        return {name: column[index].item() for name, column in self._columns.items()}

    def matrix(self, layout: Layout) -> Floats:
        rows = np.full((len(self), len(layout.columns)), np.nan)
        for at, name in enumerate(layout.columns):
            if name in self._columns and self._columns[name].dtype.kind in _NUMERIC_KINDS:
                rows[:, at] = self._columns[name]
        return rows

    def keys(self, layout: Layout, name: str) -> tuple[Sequence[Any], Ints]:
        return _distinct(self._columns[name])

    def columns(self, is_utc: bool) -> dict[str, np.ndarray]:
        return self._columns


def _leaves(column: np.ndarray, path: str) -> Iterator[tuple[str, np.ndarray]]:
    if column.ndim > 1:
        for at in range(column.shape[1]):
            yield from _leaves(column[:, at], f"{path}{at}.")
    elif column.dtype.names:
        for name in column.dtype.names:
            yield from _leaves(column[name], f"{path}{name}.")
    else:
        yield path[:-1], column.astype(str) if column.dtype.kind in "mM" else column


def _distinct(column: np.ndarray) -> tuple[Sequence[Any], Ints]:
    values, indices = np.unique(column, return_inverse=True)
    return values.tolist(), indices


class Npy(Codec):
    def batches(self, file: OpenFile) -> Iterator[Batch]:
        return _batches(file.feed, self.reading.max_record_bytes)


def _read_header(file: Any, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        is_first = npy_format.read_magic(file) == (1, 0)
        read = npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
        shape, is_by_column, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{name} does not start with a sound .npy header") from None
    if dtype.hasobject or not (dtype.names or dtype.kind in _NUMERIC_KINDS):
        raise InputError(f"{name} holds {dtype.name} values: save it with astype(float)")
    if min(shape, default=1) <= 0 or not dtype.itemsize:
        raise InputError(f"{name} has no rows")
    return shape or (1,), is_by_column, dtype


def _batches(feed: Feed, limit: int) -> Iterator[Batch]:
    if feed.peek(7)[6:] != b"\1" and int.from_bytes(feed.peek(12)[8:], "little") > 2**20:
        raise InputError(f"{feed.name} does not start with a sound .npy header")
    with feed.seekable_file() as file:
        shape, is_by_column, dtype = _read_header(file, feed.name)
        count, width, origin = shape[0], math.prod(shape[1:]), file.tell()
        if width > MAX_VALUES or width * dtype.itemsize > limit:
            raise InputError(
                f"a row of {feed.name} is over {MAX_VALUES:,} values or {limit:,} bytes"
            )
        if file.seek(0, 2) < origin + count * width * dtype.itemsize:
            raise InputError(f"{feed.name} is cut short: copy or export it again")

        def values(first: int, length: int) -> np.ndarray:
            file.seek(origin + first * dtype.itemsize)
            return np.frombuffer(file.read(length * dtype.itemsize), dtype)

        step = rows_per_batch(width * dtype.itemsize // 8)
        for start in range(0, count, step):
            length = min(step, count - start)
            if is_by_column:
                columns = [values(at * count + start, length) for at in range(width)]
                rows = np.stack(columns, axis=1).reshape((length, *shape[1:]), order="F")
            else:
                rows = values(start * width, length * width).reshape((length, *shape[1:]))
            yield _Structured(rows) if dtype.names else _Matrix(rows)
