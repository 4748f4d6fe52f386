"""Reads tables as samples by key. It is to `Watcher` what source and intake are to a job."""

from collections.abc import Iterator, Sized
from itertools import chain, islice
from typing import Any

import numpy as np
from msgspec.structs import replace

from rfm_stream.blocks import Rejection
from rfm_stream.engine.samples.keys.inbox import Parcel
from rfm_stream.engine.state.stored import Mark
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.samples import SampleDecoder, settle_shape
from rfm_stream.shaping.keys import KeySplitter

Columns = dict[str, np.ndarray]  # a table

_SAMPLED_ROWS = 2000
_ONLY_INPUT = Mark(partition=0, inputs=1, watermark=None, caught_up=False)


class TableReader:
    """Reads tables of one shape, and numbers their rows as if they were the lines of a file."""

    def __init__(
        self, reading: Reading, layout: Layout, time_column: str | None, position: int = 1
    ) -> None:
        """`time_column` is the one that holds the event time as datetimes, if one does."""
        if time_column is not None:  # `named_columns` has already turned those into UTC
            reading = replace(reading, shaping=replace(reading.shaping, timezone="UTC"))
        self._reading = reading
        self._layout = layout
        self._time_column = time_column
        self._position = position  # of the next row
        self._decoder = SampleDecoder(reading, layout, "the table", False)
        self._splitter = KeySplitter(compiled=True)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle no decoder, which holds nothing that a new one would not work out."""
        return TableReader, (self._reading, self._layout, self._time_column, self._position)

    @property
    def timed(self) -> bool:
        """False where a row's position stands for its time."""
        return self._layout.shape is not None and self._layout.shape.timed

    def in_parts(
        self, tables: list[Columns], keys: Sized, cells_a_key: int
    ) -> Iterator[tuple[list[Columns], bool]]:
        """Yield the tables in parts, each with whether more follow. `keys` may grow meanwhile.

        A part of a long table stays in the CPU's cache. But only rows in the order of time can be
        judged before the rest are seen.
        """
        if len(tables) != 1 or not self._is_in_order(tables[0]):
            yield tables, False
            return

        table = tables[0]
        rows_a_key = cells_a_key // len(table) + 1
        start = 0
        more_follow = True
        while more_follow:
            end = start + rows_a_key * max(len(keys), 1)
            more_follow = end < row_count(table)
            yield [{name: values[start:end] for name, values in table.items()}], more_follow
            start = end

    def read(self, tables: list[Columns], rejections: list[Rejection]) -> Parcel:
        """Return the tables' samples, and add to `rejections` the rows that gave none."""
        blocks = []
        for table in tables:
            block = self._decoder.decode_columns(table, self._position)
            self._position += row_count(table)
            rejections += block.rejections
            blocks.append(block)
        return Parcel(list(self._splitter.split(blocks)), _ONLY_INPUT, sent=0.0)

    def _is_in_order(self, table: Columns) -> bool:
        if self._time_column is None or not _holds_datetimes(table, self._time_column):
            return False
        times = table[self._time_column]
        return bool((times[1:] >= times[:-1]).all())


def settle_reader(tables: list[Columns], reading: Reading) -> TableReader | None:
    """Work out the shape from the first rows. Returns None if they hold no metrics."""
    records = chain.from_iterable(_records(table) for table in tables if _has_numbers(table))
    layout = settle_shape(list(islice(records, _SAMPLED_ROWS)), Layout(columns=()), reading, False)
    if layout is None or layout.shape is None:
        return None

    time_fields = [name for time in layout.shape.time for name in time.fields]
    if len(time_fields) == 1 and _holds_datetimes(tables[0], time_fields[0]):
        return TableReader(reading, layout, time_fields[0])
    return TableReader(reading, layout, None)


def has_column(table: Columns, name: str) -> bool:
    """Whether the table has this column, or each of several as in "date,time"."""
    known = {column.casefold() for column in table}
    return name.casefold() in known or known >= set(name.casefold().split(","))


def row_count(table: Columns) -> int:
    return len(next(iter(table.values()), ()))


def _records(table: Columns) -> Iterator[dict[str, Any]]:
    """Yield a table's first rows as records, without their empty cells."""
    columns = []
    for name, values in table.items():
        head = values[:_SAMPLED_ROWS]
        if _holds_datetimes(table, name):
            head = np.datetime_as_string(head, timezone="UTC")
        columns.append(head.tolist())

    for row in zip(*columns, strict=True):
        # Only NaN differs from itself.
        yield {name: cell for name, cell in zip(table, row, strict=True) if cell == cell}


def _has_numbers(table: Columns) -> bool:
    """False for a table whose columns of floats are all empty."""
    floats = [values for values in table.values() if values.dtype.kind == "f"]
    return not floats or not all(np.isnan(values).all() for values in floats)


def _holds_datetimes(table: Columns, name: str) -> bool:
    return name in table and table[name].dtype.kind == "M"
